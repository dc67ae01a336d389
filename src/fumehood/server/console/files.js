import { call, get, request } from "./api.js";
import { button, h, moment, notify, save, size, table } from "./parts.js";

const MAX_SHOWN = 256 << 10;

export function filesTab(signal, sandbox) {
  const part = h(".stack"), files = `${sandbox}/files`;
  const read = async (path) => (await request("GET", files, { query: { path } })).blob();
  const link = (label, act) => h("a", { href: "", onclick: (event) => (event.preventDefault(), act().catch(notify)) }, label);

  const download = async ({ path }) => save(await read(path), path.split("/").pop());

  async function open(path) {
    const file = await get(`${files}/stat`, { path, follow_links: true });
    if (file.kind === "directory") return list(file.path);
    const isShown = file.kind === "file" && file.size <= MAX_SHOWN;
    const content = isShown ? h("pre.card.mono", await (await read(path)).text()) : h(".card.empty", "It is too large to show, or no regular file.");
    return part.replaceChildren(h(".bar", trail(file.path), file.kind === "file" && button("", "Download", () => download(file))), content);
  }

  function trail(path) {
    const names = path.split("/").filter(Boolean);
    const steps = names.flatMap((name, at) => [at ? "/" : "", link(name, () => open(`/${names.slice(0, at + 1).join("/")}`))]);
    return h("span.mono.grow", link("/", () => open("/")), steps);
  }

  async function list(directory) {
    async function upload({ target }) {
      for (const body of target.files) await call("PUT", files, { body, query: { path: `${directory}/${body.name}` } }).catch(notify);
      await list(directory);
    }

    async function remove({ path }) {
      if (confirm(`Remove ${path}?`)) await call("DELETE", files, { query: { path, recursive: true } }).then(() => list(directory));
    }

    const found = await get(`${files}/list`, { path: directory });
    const rows = found.sort((one, other) => (other.kind === "directory") - (one.kind === "directory")).map((file) => [
      link(file.path.split("/").pop() + (file.kind === "directory" ? "/" : ""), () => open(file.path)),
      file.kind === "file" ? size(file.size) : "",
      h("code", file.mode.toString(8)),
      moment(file.mtime_ns / 1e9),
      button(".danger", "Remove", () => remove(file)),
    ]);
    const picker = h("label.button", "Upload", h("input", { type: "file", multiple: true, onchange: upload }));
    part.replaceChildren(h(".bar", trail(directory), picker), table(["Name", "Size", "Mode", "Modified", ""], rows, "This directory is empty."));
  }

  open(".").catch((error) => signal.aborted || part.replaceChildren(h(".card.empty", error.message)));
  return part;
}
