import { call, get } from "./api.js";
import { chart, load } from "./charts.js";
import { filesTab } from "./files.js";
import { auditTable, egressTable } from "./logs.js";
import { button, h, live, moment, pill, size, tabs } from "./parts.js";
import { backend, labels, shape } from "./sandboxes.js";
import { terminalTab } from "./terminal.js";

const TABS = {
  terminal: ["Terminal", terminalTab],
  files: ["Files", filesTab],
  egress: ["Egress", egressTable],
  audit: ["Audit", (signal, path, id) => auditTable(signal, () => ({ sandbox: id }))],
};

function charts([sandbox, samples]) {
  const busy = load(samples), memory = samples.map((each) => each.memory_bytes), most = sandbox.memory_mib * 2 ** 20;
  const card = (title, figure, note, drawn) => h(".card", h(".soft", title), h(".figure", figure, h("small", note)), drawn);
  return h(
    ".cards",
    card("CPU", `${Math.round(100 * (busy.at(-1) ?? 0))}%`, ` ${(samples.at(-1)?.cpu_time ?? 0).toFixed(1)} s in all`, chart(busy, sandbox.cpus, { label: "CPU" })),
    card("Memory on the host", size(memory.at(-1) ?? 0), ` for a guest of ${size(most)}`, chart(memory, most, { label: "Memory", tone: "second" })),
  );
}

export function sandboxPage(signal, id, tab) {
  const path = `/sandboxes/${id}`, chosen = Object.hasOwn(TABS, tab ?? "") ? tab : "terminal";
  const act = (label, action) => button("", label, () => call("POST", `${path}/${action}`).then(top.refresh));

  async function fork() {
    location.hash = `#/sandboxes/${(await call("POST", `${path}/fork`))[0].id}`;
  }

  async function destroy() {
    if (!confirm("Destroy this sandbox?")) return;
    await call("DELETE", path);
    location.hash = "#/sandboxes";
  }

  function heading(sandbox) {
    const actions = { running: [act("Pause", "pause"), button("", "Fork", fork)], paused: [act("Resume", "resume")], closed: [] };
    const facts = `${sandbox.image} · ${backend(sandbox)} · ${shape(sandbox)} · created `;
    return [
      h(".bar", h("h1", sandbox.name ?? sandbox.id), h("span.grow", pill(sandbox.status), labels(sandbox)), actions[sandbox.status], button(".danger", "Delete", destroy)),
      h(".soft", h("code", sandbox.id), ` · ${facts}`, moment(sandbox.created), sandbox.expires && [" · expires ", moment(sandbox.expires)]),
      ...(sandbox.reason ? [h("pre.card.mono", sandbox.reason)] : []),
    ];
  }

  const top = live(signal, 2000, () => get(path), heading);
  return [
    top,
    live(signal, 1000, () => Promise.all([get(path), get(`${path}/usage`)]), charts),
    tabs(Object.entries(TABS).map(([name, [label]]) => [label, `#${path}/${name}`]), `#${path}/${chosen}`),
    TABS[chosen][1](signal, path, id),
  ];
}
