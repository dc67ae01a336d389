import { call } from "../api.js";
import { FormButton } from "../components/dialogs.js";
import { Checkbox, Field, Fields, Group } from "../components/forms.js";
import { Heading, code, labels, link, status, time } from "../components/layout.js";
import { Filter, List, useNames } from "../components/lists.js";
import { backend, shape } from "../format.js";
import { go, href, route } from "../router.js";
import { html } from "../vendor/preact.js";
import { NetworkFields, Questions, networkOf } from "./egress.js";
import { SandboxPage } from "./sandbox.js";
import { ImageField, ShapeFields, shapeOf } from "./shapes.js";
import { QuotaFigures } from "./tenants.js";

const STATUSES = [["", "Any status"], ["running", "Running"], ["paused", "Paused"], ["closed", "Closed"]];
const COLUMNS = [
  ["Name", (each) => link(["sandboxes", each.id], each.name ?? each.id), "name"],
  ["Status", (each) => status(each.status), "status"],
  ["Image", (each) => code(each.image), "image"],
  ["Backend", backend, "backend"],
  ["Size", shape, "memory_mib"],
  ["Labels", (each) => labels(each.labels)],
  ["Created", (each) => time(each.created), "created"],
];

async function create(values) {
  const volume = values.text("volume"), network = values.text("join");
  if (!volume && values.text("target")) throw new Error(`There is nothing to mount at ${values.text("target")}. Name a volume, or empty that field.`);
  const { id } = await call("POST", "/sandboxes", {
    name: values.text("name"),
    image: values.text("image"),
    snapshot: values.text("snapshot"),
    ...shapeOf(values),
    network: networkOf(values) ?? undefined,
    join: network && [{ network }],
    mounts: volume && [{ volume, target: values.text("target") ?? `/${volume}`, read_only: values.isChecked("read_only") }],
    env: values.text("env") && values.pairs("env"),
    labels: values.pairs("labels"),
    lifetime: values.number("lifetime", 60),
    idle_timeout: values.number("idle", 60),
    on_expiry: values.isChecked("pauses") ? "pause" : undefined,
    wake: values.isChecked("wake"),
  });
  go(href(["sandboxes", id]));
}

const SandboxFields = ({ image, snapshot }) => html`
  <${Fields}>
    <${Field} name="name" label="Name" hint="Letters, digits, dots, dashes and underscores." />
    ${snapshot ? html`<${Field} name="snapshot" label="Snapshot" initial=${snapshot} readonly />` : html`<${ImageField} initial=${image} />`}
  <//>
  ${!snapshot && html`<${ShapeFields} />`}
  <${Group} title="Network"><${NetworkFields} /><//>
  <details>
    <summary>More options</summary>
    <div class="stack">
      <${Fields}>
        <${Field} name="lifetime" label="Lifetime in minutes" type="number" min="1" />
        <${Field} name="idle" label="Idle timeout in minutes" type="number" min="1" />
      <//>
      <${Checkbox} name="pauses" label="Pause it when it expires, instead of closing it" />
      <${Checkbox} name="wake" label="Resume it when a program uses it" />
      <${Fields}>
        <${Field} name="volume" label="Volume" suggestions=${useNames("/volumes")} hint="A new name creates one." />
        <${Field} name="target" label="Mount it at" hint="By default, at / followed by the volume's name." />
      <//>
      <${Checkbox} name="read_only" label="Mount the volume read-only" />
      <${Field} name="join" label="Private network" suggestions=${useNames("/networks").filter(Boolean)} />
      <${Fields}>
        <${Field} name="env" label="Environment" rows="2" hint="One NAME=VALUE on each line." />
        <${Field} name="labels" label="Labels" rows="2" hint="One NAME=VALUE on each line." />
      <//>
    </div>
  </details>`;

export const NewSandbox = ({ label = "New sandbox", kind, ...source }) => html`
  <${FormButton} label=${label} title="New sandbox" submit="Create" scope="run" kind=${kind} action=${create}><${SandboxFields} ...${source} /><//>`;

export function SandboxesPage({ id, tab }) {
  const query = { status: route.use().query.status || "any" };
  if (id) return html`<${SandboxPage} id=${id} tab=${tab} />`;
  return html`
    <${Heading} title="Sandboxes"><${NewSandbox} kind="main" /><//>
    <${Questions} />
    <${QuotaFigures} route="/usage" only=${["sandboxes", "memory_mib", "stored_bytes", "cpu_seconds_per_day"]} />
    <${List} label="Sandboxes" route="/sandboxes" query=${query} sort="-created" columns=${COLUMNS} rowKey=${(each) => each.id}
      pick=${(body) => body.sandboxes} empty=${query.status === "any" ? "There is no sandbox yet." : `No sandbox is ${query.status}.`}>
      <${Filter} name="status" label="Status" options=${STATUSES} />
    <//>`;
}
