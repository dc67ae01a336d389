import { call, path } from "../api.js";
import { announce } from "../components/actions.js";
import { DeleteButton, FormButton } from "../components/dialogs.js";
import { Checkbox, Field, Fields, Form } from "../components/forms.js";
import { JobOutput, job } from "../components/jobs.js";
import { Heading, code, link, time } from "../components/layout.js";
import { List } from "../components/lists.js";
import { Uploads, send } from "../components/uploads.js";
import { size } from "../format.js";
import { href } from "../router.js";
import { can, session } from "../session.js";
import { html } from "../vendor/preact.js";
import { NewSandbox } from "./sandboxes.js";

const EMPTY_TAR = new Uint8Array(1024);
const build = job("/images/build/dockerfile", "image", (event) => `${event.log}\n`);
const canBuild = () => can("store") && can("run");

// The built-in images belong to the operator's tenant.
const isOwn = ({ name }) => !name.startsWith("@") || session.value.me.tenant === "default";

const COLUMNS = [
  ["Name", (each) => code(each.name), "name"],
  ["Id", (each) => code(each.id.slice(0, 12))],
  ["Source", (each) => each.source, "source"],
  ["Size", (each) => size(each.size_bytes), "size_bytes"],
  ["Created", (each) => time(each.created), "created"],
  ["", (each) => html`
    <${NewSandbox} label="Start" image=${each.name} />
    ${isOwn(each) && html`<${DeleteButton} name=${each.name} route=${path`/images/${each.name}`} scope="store">What was made from it keeps working.<//>`}`],
];

function startBuild(values) {
  const dockerfile = values.text("dockerfile"), context = values.file("context"), allow = values.words("allow");
  if (!dockerfile && !context) throw new Error("There is nothing to build. Write a Dockerfile, or choose a context that has one.");
  const options = {
    name: values.text("name"),
    dockerfile_base64: dockerfile && btoa(Array.from(new TextEncoder().encode(`${dockerfile}\n`), (byte) => String.fromCharCode(byte)).join("")),
    args: values.pairs("args"),
    network: allow.length ? { allow } : undefined,
    cache: values.isChecked("cache"),
  };
  return build.start(new Blob([`${JSON.stringify(options)}\n`, context ?? EMPTY_TAR]));
}

const BuildPage = () => html`
  <${Heading} title="Build an image" />
  <${Form} class="card" submit="Build" action=${startBuild}>
    <${Fields}>
      <${Field} name="name" label="Name" required />
      <${Field} name="context" label="Context" type="file" hint="A tar archive, if the Dockerfile copies files." />
    <//>
    <${Field} name="dockerfile" label="Dockerfile" rows="6" placeholder="FROM @python" />
    <${Fields}>
      <${Field} name="allow" label="Allowed hosts" rows="2" hint="What the steps may connect to, one rule on each line." />
      <${Field} name="args" label="Build arguments" rows="2" hint="One NAME=VALUE on each line." />
    <//>
    <${Checkbox} name="cache" label="Use the steps of earlier builds" initial />
  <//>
  <${JobOutput} job=${build} label="Build log" describe=${({ name }) => ["The image ", link(["images"], name, { search: name }), " is built."]} />`;

export function ImagesPage({ id }) {
  if (id === "build" && canBuild()) return html`<${BuildPage} />`;
  const pull = async (values) => announce(`The image ${(await call("POST", "/images/pull", { name: values.text("name") })).name} is pulled.`);
  const importArchive = (values) => send("images", path`/images/${values.text("name")}`, {}, values.file("archive"));
  return html`
    <${Heading} title="Images">
      <${FormButton} label="Pull" title="Pull an image" submit="Pull" scope="store" action=${pull}>
        <${Field} name="name" label="Name" required placeholder="python:3.13-slim" hint="A large image takes some minutes." />
      <//>
      <${FormButton} label="Import" title="Import an image" submit="Import" scope="store" action=${importArchive}>
        <${Field} name="name" label="Name" required hint="An image that has this name is replaced." />
        <${Field} name="archive" label="Archive" type="file" required hint="From docker save, an OCI archive, a root file system or an ext4 disk." />
        <${Uploads} place="images" />
      <//>
      ${canBuild() && html`<a class="button main" href=${href(["images", "build"])}>Build</a>`}
    <//>
    <${List} label="Images" route="/images" sort="name" columns=${COLUMNS} rowKey=${(each) => each.name} empty="There is no image yet." />`;
}
