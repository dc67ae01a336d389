import { call, path, socket } from "../api.js";
import { Button, announce } from "../components/actions.js";
import { Chart, Figure } from "../components/charts.js";
import { DeleteButton, FormButton } from "../components/dialogs.js";
import { Field } from "../components/forms.js";
import { Empty, Facts, Heading, Missing, Subheading, Tabs, Text, code, labels, status, time } from "../components/layout.js";
import { WatchedTable, useNames } from "../components/lists.js";
import { TerminalView } from "../components/terminal.js";
import { useWatch } from "../events.js";
import { MIB, backend, mebibytes, seconds, sentence, shape, size } from "../format.js";
import { go, href } from "../router.js";
import { can, session } from "../session.js";
import { html } from "../vendor/preact.js";
import { AuditLog } from "./audit.js";
import { EgressTab, Questions } from "./egress.js";
import { FilesTab } from "./files.js";

const Resume = ({ base }) => html`<${Button} scope="run" kind="main" action=${() => call("POST", `${base}/resume`)}>Resume<//>`;

/** Looking at a sandbox must never wake it, so a tab that enters it is not even rendered unless it runs. */
const whileRunning = (Tab) => (given) => {
  if (given.sandbox.status === "running") return html`<${Tab} ...${given} />`;
  return html`<${Empty}><p>This sandbox is ${given.sandbox.status}.</p>${given.sandbox.status === "paused" && html`<${Resume} ...${given} />`}<//>`;
};

function Usage({ sandbox, base }) {
  const samples = useWatch(`${base}/usage`).data ?? [], most = sandbox.memory_mib * MIB;
  const busy = samples.slice(1).map((each, at) => Math.max(0, each.cpu_time - samples[at].cpu_time) / (each.time - samples[at].time));
  const memory = samples.map((each) => each.memory_bytes);
  return html`
    <div class="cards">
      <${Figure} title="CPU" value=${busy.length ? `${Math.round(100 * busy.at(-1))}%` : "…"}>
        <${Chart} values=${busy} top=${sandbox.cpus} label="CPU in the last two minutes" />
      <//>
      <${Figure} title="Memory on the host" value=${memory.length ? size(memory.at(-1)) : "…"} note=${`for a guest of ${size(most)}`}>
        <${Chart} values=${memory} top=${most} label="Memory in the last two minutes" tone="second" />
      <//>
    </div>`;
}

function Ports({ base }) {
  const columns = [
    ["Port", (each) => each.port],
    ["Address", (each) => html`<a href=${each.url} target="_blank" rel="noopener noreferrer">${each.url}</a>`],
    ["", (each) => html`<${Button} label=${`Unpublish ${each.port}`} action=${() => call("DELETE", `${base}/ports/${each.port}`)}>Unpublish<//>`],
  ];
  return html`
    <${Subheading} title="Ports">
      <${FormButton} label="Publish a port" submit="Publish" action=${(values) => call("POST", `${base}/ports`, { port: values.number("port") })}>
        <${Field} name="port" label="Port" type="number" min="1" max="65535" required hint="Anyone who has its address can reach it." />
      <//>
    <//>
    <${WatchedTable} label="Ports" columns=${columns} route=${`${base}/ports`} rowKey=${(each) => each.port} empty="No port is published." />`;
}

function Overview({ sandbox, base }) {
  const facts = [
    ["Id", code(sandbox.id)],
    ["Image", code(sandbox.image)],
    ["Backend", backend(sandbox)],
    ["Size", `${shape(sandbox)} · ${mebibytes(sandbox.disk_mib)} of disk`],
    ["Total CPU time", sandbox.cpu_time != null && seconds(sandbox.cpu_time)],
    ["Created", time(sandbox.created)],
    ["Expires", time(sandbox.expires)],
    ["Closed", time(sandbox.ended)],
    ["When paused", sandbox.wake && "It resumes when a program uses it."],
  ];
  return html`
    ${sandbox.status === "running" && html`<${Usage} sandbox=${sandbox} base=${base} />`}
    <${Facts} of=${facts} />
    ${sandbox.status !== "closed" && can("run") && html`<${Ports} base=${base} />`}`;
}

// Each key has one shell in a sandbox, which outlives the page.
const TerminalTab = ({ base }) => html`
  <${TerminalView} replays dial=${(given) => socket(`${base}/terminal`, { ...given, session: `console-${session.value.me.key}` })} />
  <p class="soft">The shell keeps running when you leave. To move the focus out of the terminal, press Escape and then Tab.</p>`;

const TABS = {
  overview: ["Overview", Overview],
  terminal: ["Terminal", whileRunning(TerminalTab), "run"],
  files: ["Files", whileRunning(FilesTab), "run"],
  egress: ["Egress", EgressTab],
  audit: ["Audit", ({ sandbox }) => html`<${AuditLog} sandbox=${sandbox.id} />`],
};

const SnapshotField = (given) => html`<${Field} name="snapshot" label="Snapshot" suggestions=${useNames("/snapshots")} ...${given} />`;

function Actions({ sandbox, base }) {
  const post = (action, body) => call("POST", `${base}/${action}`, body);
  const fork = async () => go(href(["sandboxes", (await post("fork"))[0].id]));
  const snapshot = async (values) => announce(`The snapshot ${(await post("snapshot", { name: values.text("snapshot") })).name} is saved.`);
  const rollBack = (values) => post("rollback", { snapshot: values.text("snapshot") }).then(() => announce("The sandbox is rolled back."));
  return html`
    ${sandbox.status === "paused" && html`<${Resume} base=${base} />`}
    ${sandbox.status === "running" && html`
      ${sandbox.can_pause && html`<${Button} scope="run" action=${() => post("pause")}>Pause<//>`}
      <${Button} scope="run" action=${fork}>Fork<//>
      <${FormButton} label="Snapshot" title="Take a snapshot" submit="Save" scope="store" action=${snapshot}>
        <${SnapshotField} label="Name" hint="A snapshot that has this name is replaced." />
      <//>`}
    ${sandbox.status !== "closed" && html`
      <${FormButton} label="Roll back" submit="Roll back" scope="run" action=${rollBack}>
        <${SnapshotField} required hint="The sandbox's files and processes are replaced by the snapshot's." />
      <//>
      <${FormButton} label="Extend" title="Set when it expires" submit="Set" scope="run" action=${(values) => post("extend", { lifetime: values.number("minutes", 60) })}>
        <${Field} name="minutes" label="Minutes from now" type="number" min="1" initial="60" required />
      <//>`}
    <${DeleteButton} name=${sandbox.name ?? sandbox.id} route=${base} scope="run" then=${() => go(href(["sandboxes"]))}>
      Its processes end, and its files are lost, apart from those in volumes.
    <//>`;
}

export function SandboxPage({ id, tab }) {
  const source = useWatch(path`/sandboxes/${id}`), sandbox = source.data;
  if (!sandbox) return html`<${Heading} title="Sandbox" /><${Missing} ...${source} />`;
  const base = path`/sandboxes/${sandbox.id}`;
  return html`
    <${Heading} title=${sandbox.name ?? sandbox.id} status=${[status(sandbox.status), labels(sandbox.labels)]}>
      <${Actions} sandbox=${sandbox} base=${base} />
    <//>
    ${sandbox.reason && html`<${Text} label="Why it closed">${sentence(sandbox.reason)}<//>`}
    ${sandbox.ask && html`<${Questions} sandbox=${sandbox.id} />`}
    <${Tabs} key=${sandbox.id} address=${["sandboxes", id]} tabs=${TABS} tab=${tab} sandbox=${sandbox} base=${base} />`;
}
