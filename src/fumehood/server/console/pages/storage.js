import { path } from "../api.js";
import { DeleteButton } from "../components/dialogs.js";
import { Heading, code, time } from "../components/layout.js";
import { List } from "../components/lists.js";
import { size } from "../format.js";
import { html } from "../vendor/preact.js";
import { NewSandbox } from "./sandboxes.js";

const SNAPSHOTS = [
  ["Name", (each) => each.name, "name"],
  ["Image", (each) => code(each.image), "image"],
  ["Backend", (each) => each.backend, "backend"],
  ["Holds", (each) => (each.has_memory ? "Files and memory" : "Files")],
  ["Size", (each) => size(each.size_bytes), "size_bytes"],
  ["Created", (each) => time(each.created), "created"],
  ["", (each) => html`
    <${NewSandbox} label="Start" snapshot=${each.name} />
    <${DeleteButton} name=${each.name} route=${path`/snapshots/${each.name}`} scope="store">Sandboxes that were started from it keep running.<//>`],
];

const VOLUMES = [
  ["Name", (each) => each.name, "name"],
  ["", (each) => html`<${DeleteButton} name=${each.name} route=${path`/volumes/${each.name}`} scope="store">All of its files are lost.<//>`],
];

export const SnapshotsPage = () => html`
  <${Heading} title="Snapshots" />
  <${List} label="Snapshots" route="/snapshots" sort="-created" columns=${SNAPSHOTS} rowKey=${(each) => each.name}
    empty="There is no snapshot yet. Take one on a sandbox's page." />`;

export const VolumesPage = () => html`
  <${Heading} title="Volumes" />
  <${List} label="Volumes" route="/volumes" sort="name" columns=${VOLUMES} rowKey=${(each) => each.name}
    empty="There is no volume yet. To create one, name it in the options of a new sandbox." />`;
