import { download, get } from "../api.js";
import { Button, announce } from "../components/actions.js";
import { openDialog } from "../components/dialogs.js";
import { Heading, Missing, Text, code, status, time } from "../components/layout.js";
import { Filter, PAGE_SIZE, Table } from "../components/lists.js";
import { useWatch } from "../events.js";
import { endpoint, number, sentence } from "../format.js";
import { amended, route } from "../router.js";
import { can } from "../session.js";
import { html } from "../vendor/preact.js";

function summary(entry) {
  if (entry.argv) return [entry.language, ...entry.argv].filter(Boolean).join(" ");
  if (entry.method) {
    const subject = entry.file ? [entry.file, entry.target].filter(Boolean).join(" to ") : entry.path;
    return `${entry.method} ${subject} → ${entry.status ?? "cut off"}${entry.cause ? `: ${entry.cause}` : ""}`;
  }
  if (entry.host) return `${entry.allowed ? "allowed" : "refused"} ${endpoint(entry)}`;
  if ("exit_code" in entry) return `${entry.timed_out ? "timed out" : `exit ${entry.exit_code}`}${entry.usage ? ` after ${number(entry.usage.wall_time, 2)} s` : ""}`;
  if (entry.detached) return "left running";
  if (entry.count) return `${entry.count} more`;
  return entry.reason ?? entry.error ?? entry.capability ?? entry.recipe ?? [entry.image, entry.backend].filter(Boolean).join(" on ");
}

const showEntry = (entry) => void openDialog(`Entry ${entry.number}`, (close) => html`
  <div class="stack">
    <${Text} label="Fields">${JSON.stringify(entry, null, 2)}<//>
    <div class="bar end"><button onClick=${() => close()}>Close</button></div>
  </div>`);

const unixTime = (local) => new Date(local).getTime() / 1000 || undefined;

/** With `sandbox`, it has only the entries of that one. */
export function AuditLog({ sandbox }) {
  const { search, key, tenant, since, until, before } = route.use().query;
  const filters = { search, key, tenant, sandbox, since: unixTime(since), until: unixTime(until) };
  const source = useWatch("/audit", { ...filters, before, limit: PAGE_SIZE + 1 }), rows = source.data?.slice(0, PAGE_SIZE);
  const columns = [
    ["Time", (each) => time(each.time)],
    ["Event", (each) => status(each.event)],
    can("admin") && ["Tenant", (each) => each.tenant],
    ["Key", (each) => each.key_name ?? code(each.key)],
    !sandbox && ["Sandbox", (each) => each.sandbox_name ?? code(each.sandbox)],
    ["What", (each) => html`<code class="long">${String(summary(each)).slice(0, 300)}</code>`],
    ["", (each) => html`<${Button} label=${`Details of entry ${each.number}`} action=${() => showEntry(each)}>Details<//>`],
  ].filter(Boolean);
  return html`
    <div class="bar">
      <${Filter} name="search" label="Search" />
      <${Filter} name="key" label="Key" />
      ${can("admin") && !sandbox && html`<${Filter} name="tenant" label="Tenant" />`}
      <${Filter} name="since" label="From" type="datetime-local" />
      <${Filter} name="until" label="Until" type="datetime-local" />
      <${Button} action=${() => download("/audit/export", filters, "audit.jsonl")}>Export<//>
    </div>
    ${rows ? html`<${Table} label="Entries" columns=${columns} rows=${rows} rowKey=${(each) => each.number} empty="There is no such entry." />` : html`<${Missing} ...${source} />`}
    <nav class="bar end" aria-label="Pages">
      ${before && html`<a class="button" href=${amended({ before: "" })}>Newest</a>`}
      ${source.data?.length > PAGE_SIZE && html`<a class="button" href=${amended({ before: rows.at(-1).number })}>Older</a>`}
    </nav>`;
}

async function verify() {
  const { ok, entries, fault } = await get("/audit/verify");
  if (!ok) throw new Error(sentence(fault));
  announce(`All ${number(entries)} entries are intact.`);
}

export const AuditPage = () => html`<${Heading} title="Audit log"><${Button} scope="admin" action=${verify}>Verify the chain<//><//><${AuditLog} />`;
