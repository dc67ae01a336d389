import { call, download, path } from "../api.js";
import { Button } from "../components/actions.js";
import { DeleteButton, confirm } from "../components/dialogs.js";
import { Empty, Facts, Heading, Missing, Tabs, Text, code, status, time } from "../components/layout.js";
import { Table, WatchedTable } from "../components/lists.js";
import { useRequest, useWatch } from "../events.js";
import { backend, sentence, size } from "../format.js";
import { go, href } from "../router.js";
import { html } from "../vendor/preact.js";
import { AuditLog } from "./audit.js";

function AccessTab({ lab: { state, expose, services, outputs }, base }) {
  if (state !== "ready") return html`<${Empty}>The lab's state is ${state}.<//>`;
  async function open(body) {
    // It is opened at once, while the click still counts, and learns nothing of this page.
    const tab = Object.assign(window.open(), { opener: null });
    await call("POST", `${base}/links`, body).then(({ url }) => (tab.location = url), (error) => (tab.close(), Promise.reject(error)));
  }
  const opening = (text, body) => html`<${Button} action=${() => open(body)}>${text}<//>`;
  const ways = [
    ...Object.entries(expose).map(([name, kind]) => [name, kind, kind === "tcp" ? code("fumehood lab open --forward") : opening(`Open ${name}`, { expose: name })]),
    ...services.map((name) => [name, "terminal", opening(`Open a terminal in ${name}`, { terminal: name })]),
  ];
  const printed = Object.entries(outputs), columns = (...titles) => titles.map((title, at) => [title, (row) => row[at]]);
  return html`
    <${Table} label="Access" columns=${columns("Name", "Kind", "")} rows=${ways} rowKey=${([name, kind]) => `${kind} ${name}`} />
    ${printed.length > 0 && html`<${Table} label="Outputs" columns=${columns("Output", "Value")} rows=${printed.map(([name, value]) => [name, code(value)])} rowKey=${([name]) => name} />`}`;
}

function LogsTab({ base }) {
  const source = useRequest(`${base}/logs`, {}, (reply) => reply.text());
  if (source.data === undefined) return html`<${Missing} ...${source} />`;
  return html`<div class="bar end"><${Button} action=${source.reload}>Refresh<//></div><${Text} label="Logs">${source.data}<//>`;
}

function EvidenceTab({ lab, base }) {
  const save = ({ number }) => download(`${base}/evidence/${number}`, {}, `lab-${lab.id}-${number}.zip`);
  const columns = [
    ["Archive", (each) => `${each.number}${each.final ? " (final)" : ""}`],
    ["Taken", (each) => time(each.created)],
    ["Size", (each) => size(each.size_bytes)],
    ["Missing", (each) => Object.entries(each.missing).map(([name, cause]) => html`<div>${name}: ${cause}</div>`)],
    ["", (each) => html`<${Button} scope="run" action=${() => save(each)}>Download<//>`],
  ];
  return html`
    ${lab.state === "ready" && html`<div class="bar end"><${Button} scope="run" action=${() => call("POST", `${base}/evidence`)}>Take evidence now<//></div>`}
    <${WatchedTable} label="Evidence" columns=${columns} route=${`${base}/evidence`} rowKey=${(each) => each.number} empty="There is none yet." />`;
}

const TABS = {
  access: ["Access", AccessTab, "run"],
  logs: ["Logs", LogsTab, "run"],
  evidence: ["Evidence", EvidenceTab],
  audit: ["Audit", ({ lab }) => html`<${AuditLog} sandbox=${lab.id} />`],
};

export function LabPage({ id, tab }) {
  const source = useWatch(path`/labs/${id}`), lab = source.data;
  if (!lab) return html`<${Heading} title="Lab" /><${Missing} ...${source} />`;
  const base = path`/labs/${lab.id}`, name = lab.name ?? lab.id, isOver = ["ended", "failed"].includes(lab.state);
  const reset = () => void confirm(`Reset ${name}?`, "All that was done in it is lost.", "Reset", () => call("POST", `${base}/reset`));
  const facts = [
    ["Id", code(lab.id)],
    ["Recipe", lab.recipe],
    ["Intent", lab.intent],
    ["Backend", lab.backend && `${backend(lab)}${lab.forked ? ", forked" : ""}`],
    ["Created", time(lab.created)],
    ["Expires", !isOver && time(lab.expires)],
  ];
  return html`
    <${Heading} title=${name} status=${status(lab.state)}>
      ${lab.state === "ready" && html`<${Button} scope="run" action=${reset}>Reset<//>`}
      ${!isOver && lab.state !== "ending" && html`<${DeleteButton} verb="End" name=${name} route=${base} scope="run">Its evidence is kept.<//>`}
      ${isOver && html`
        <${DeleteButton} name=${name} route=${base} query=${{ purge: true }} scope="run" then=${() => go(href(["labs"]))}>Its logs and its evidence are lost.<//>`}
    <//>
    <${Facts} of=${facts} />
    ${lab.isolation === "emulated" && html`<p class="card caution">This lab is emulated, which is for development alone.</p>`}
    ${lab.step && html`<p class="card" role="status"><b>${lab.step}</b> <span class="soft">${lab.detail}</span></p>`}
    ${lab.reason && html`<${Text} label="Why it ended">${sentence(lab.reason)} ${lab.hint}<//>`}
    <${Tabs} address=${["labs", id]} tabs=${TABS} tab=${tab} lab=${lab} base=${base} />`;
}
