import { call } from "../api.js";
import { Button, announce } from "../components/actions.js";
import { Heading, Missing, Subheading, status } from "../components/layout.js";
import { Table } from "../components/lists.js";
import { useRequest } from "../events.js";
import { backend } from "../format.js";
import { session } from "../session.js";
import { html } from "../vendor/preact.js";

const COLUMNS = [
  ["Name", (each) => each.name],
  ["State", (each) => status(each.ok ? "ok" : each.required ? "failed" : "unavailable")],
  ["Detail", (each) => [each.detail, each.fix && html`<div class="soft">${each.fix}</div>`]],
];

const tryOne = async () => announce(`A sandbox started, ran a program and closed, on ${backend(await call("POST", "/admin/smoke"))}.`);

/** What `fumehood doctor` and `fumehood smoke` report. */
export function HostPage() {
  const source = useRequest("/admin/doctor"), report = source.data;
  const findings = (title, rows) => html`<${Subheading} title=${title} /><${Table} label=${title} columns=${COLUMNS} rows=${rows} rowKey=${(each) => each.name} />`;
  return html`
    <${Heading} title="Host" status=${html`<span class="soft">fumehood ${session.value.me.version}</span>`}>
      <${Button} action=${source.reload}>Check again<//>
      <${Button} action=${tryOne}>Try a sandbox<//>
    <//>
    ${report
      ? [report.advice.map((text) => html`<p class="card caution">${text}</p>`), findings("Checks", report.checks), findings("Backends", report.backends)]
      : html`<${Missing} ...${source} />`}`;
}
