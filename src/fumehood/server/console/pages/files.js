import { call, download, get, ifMissing } from "../api.js";
import { Button, report } from "../components/actions.js";
import { DeleteButton, FormButton, confirm } from "../components/dialogs.js";
import { Field } from "../components/forms.js";
import { Empty, Missing, Text, code, time } from "../components/layout.js";
import { PagedTable, usePaging } from "../components/lists.js";
import { Uploads, send } from "../components/uploads.js";
import { useRequest } from "../events.js";
import { size } from "../format.js";
import { href, route } from "../router.js";
import { html, useRef } from "../vendor/preact.js";

const MAX_SHOWN = 256 << 10;

const nameOf = (path) => path.split("/").pop();
const inside = (directory, name) => (name.startsWith("/") ? name : `${directory.replace(/\/$/, "")}/${name}`);
const fileLink = (path, text) => html`<a href=${href(route.value.parts, { path })}>${text}</a>`;

function Breadcrumbs({ path }) {
  const names = path.split("/").filter(Boolean);
  const steps = names.map((name, at) => [at ? " / " : " ", fileLink(`/${names.slice(0, at + 1).join("/")}`, name)]);
  return html`<nav class="grow breadcrumbs" aria-label="Path">${fileLink("/", "/")}${steps}</nav>`;
}

/** A file can hold far more than its size said, as those in /proc do. */
async function readShown(reply) {
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  let text = "";
  for (let piece; !(piece = await reader.read()).done; ) {
    if ((text += piece.value).length <= MAX_SHOWN) continue;
    reader.cancel();
    throw new Error(`This file has more than ${size(MAX_SHOWN)}, which is too much to show.`);
  }
  return text;
}

function Content({ files, file }) {
  const source = useRequest(files, { path: file.path }, readShown);
  if (source.data === undefined) return html`<${Missing} ...${source} />`;
  return source.data.includes("\0") ? html`<${Empty}>This file is not text.<//>` : html`<${Text} label="Content">${source.data}<//>`;
}

const File = ({ files, file }) => html`
  <div class="bar">
    <${Breadcrumbs} path=${file.path} />
    ${file.kind === "file" && html`<${Button} action=${() => download(files, { path: file.path }, nameOf(file.path).toWellFormed())}>Download<//>`}
  </div>
  ${file.kind === "file" && file.size <= MAX_SHOWN
    ? html`<${Content} files=${files} file=${file} />`
    : html`<${Empty}>${file.kind === "file" ? `This file has ${size(file.size)}, which is too much to show.` : "This is not a regular file."}<//>`}`;

/** Resolve to whether a file may be written there. The listing may be old, so this asks the sandbox. */
async function mayWrite(files, path) {
  const old = await get(`${files}/stat`, { path }).catch(ifMissing);
  return !old || confirm(`Replace ${nameOf(path)}?`, `${path} already exists, with ${size(old.size)}.`, "Replace");
}

function Directory({ files, path }) {
  const paging = usePaging("kind"), source = useRequest(`${files}/list`, { path, ...paging }), picker = useRef();

  async function uploadAll(chosen) {
    for (const [at, file] of chosen.entries()) {
      try {
        if (await mayWrite(files, inside(path, file.name))) await send(files, files, { path: inside(path, file.name) }, file);
      } catch (error) {
        report(error, () => uploadAll(chosen.slice(at)));
        break;
      }
    }
    source.reload();
  }

  function picked({ target }) {
    uploadAll([...target.files]);
    target.value = ""; // Or choosing the same file again would do nothing.
  }

  const rename = (file) => async (values) => {
    const target = inside(path, values.exact("name"));
    if (target !== file.path && (await mayWrite(files, target))) await call("POST", `${files}/move`, { path: file.path, target }).then(source.reload);
  };
  const create = (values) => call("POST", `${files}/mkdir`, { path: inside(path, values.exact("name")) }).then(source.reload);
  const columns = [
    ["Name", (file) => fileLink(file.path, nameOf(file.path) + (file.kind === "directory" ? "/" : "")), "path"],
    ["Size", (file) => file.kind === "file" && size(file.size), "size"],
    ["Mode", (file) => code(file.mode.toString(8))],
    ["Modified", (file) => time(file.mtime_ns / 1e9), "mtime_ns"],
    ["", (file) => html`
      <${FormButton} label="Rename" title=${`Rename ${nameOf(file.path)}`} submit="Rename" action=${rename(file)}>
        <${Field} name="name" label="New name or path" initial=${nameOf(file.path)} required />
      <//>
      <${DeleteButton} name=${nameOf(file.path)} route=${files} query=${{ path: file.path, recursive: true }} then=${source.reload}>
        ${file.kind === "directory" ? "Everything in it is deleted too." : "This cannot be undone."}
      <//>`],
  ];
  return html`
    <div class="bar">
      <${Breadcrumbs} path=${path} />
      <${Button} action=${source.reload}>Refresh<//>
      <${FormButton} label="New directory" submit="Create" action=${create}><${Field} name="name" label="Name" required /><//>
      <${Button} action=${() => picker.current.click()}>Upload<//>
      <input ref=${picker} type="file" multiple hidden onChange=${picked} />
    </div>
    <${Uploads} place=${files} />
    <${PagedTable} label="Files" source=${source} paging=${paging} columns=${columns} rowKey=${(file) => file.path} empty="This directory is empty." />`;
}

function Entry({ files, path }) {
  const source = useRequest(`${files}/stat`, { path, follow_links: true }), file = source.data;
  if (!file) return html`${path !== "." && html`<${Breadcrumbs} path=${path} />`}<${Missing} ...${source} />`;
  return file.kind === "directory" ? html`<${Directory} files=${files} path=${file.path} />` : html`<${File} files=${files} file=${file} />`;
}

export function FilesTab({ base }) {
  const path = route.use().query.path || ".";
  return html`<${Entry} key=${path} files=${`${base}/files`} path=${path} />`;
}
