import { call, path } from "../api.js";
import { Figure, Meter } from "../components/charts.js";
import { DeleteButton, FormButton } from "../components/dialogs.js";
import { Field, Fields } from "../components/forms.js";
import { Heading, Missing, Subheading, link, time } from "../components/layout.js";
import { List, WatchedTable } from "../components/lists.js";
import { useWatch } from "../events.js";
import { MIB, mebibytes, number, seconds, size } from "../format.js";
import { go, href } from "../router.js";
import { html } from "../vendor/preact.js";
import { Keys, NewKey } from "./keys.js";

// For each quota: its title, how it is shown, its label in a form, and how many of its own units that form's unit has.
const QUOTAS = {
  sandboxes: ["Sandboxes", number, "Sandboxes", 1],
  cpus: ["CPUs", number, "CPUs", 1],
  memory_mib: ["Memory", mebibytes, "Memory in MiB", 1],
  disk_mib: ["Disk", mebibytes, "Disk in MiB", 1],
  stored_bytes: ["Stored", size, "Stored MiB", MIB],
  cpu_seconds_per_day: ["CPU time today", seconds, "CPU seconds a day", 1],
  requests_per_minute: ["Request rate", number, "Requests a minute", 1],
};
const MEASURED = Object.keys(QUOTAS).filter((name) => name !== "requests_per_minute");
const DAYS = [
  ["Day, in UTC", (each) => each.day],
  ["CPU time", (each) => seconds(each.cpu_seconds)],
  ["Sandboxes", (each) => number(each.sandboxes)],
  ["Programs", (each) => number(each.programs)],
  ["Requests", (each) => number(each.requests)],
];

function measure(tenant, name) {
  const today = tenant.days.find(({ day }) => day === new Date().toISOString().slice(0, 10)), [title, show] = QUOTAS[name];
  const used = tenant.in_use[name] ?? today?.cpu_seconds ?? 0, most = tenant.quotas[name];
  return { title, value: show(used), note: most == null ? "with no limit" : `of ${show(most)}`, meter: html`<${Meter} used=${used} most=${most} />` };
}

export function QuotaFigures({ route, only = MEASURED }) {
  const tenant = useWatch(route).data;
  // Before the data comes, the figures already take their room, so that what is below does not move.
  const figures = only.map((name) => (tenant ? measure(tenant, name) : { title: QUOTAS[name][0], value: "…", meter: html`<${Meter} />` }));
  const rate = tenant?.quotas.requests_per_minute;
  return html`
    <div class="cards">
      ${figures.map(({ meter, ...figure }) => html`<${Figure} key=${figure.title} ...${figure}>${meter}<//>`)}
      ${only === MEASURED && html`<${Figure} title="Requests a minute" value=${!tenant ? "…" : rate == null ? "No limit" : number(rate)} note=${rate != null && "at most"} />`}
    </div>`;
}

const Days = ({ route }) => html`
  <${Subheading} title="By day" />
  <${WatchedTable} label="Usage by day" columns=${DAYS} route=${route} pick=${(body) => body.days.toReversed()} rowKey=${(each) => each.day} empty="Nothing has been used yet." />`;

export const UsagePage = () => html`<${Heading} title="Usage" /><${QuotaFigures} route="/usage" /><${Days} route="/usage" />`;

function QuotaForm({ route, quotas }) {
  const shown = (name) => (quotas[name] == null ? "" : String(quotas[name] / QUOTAS[name][3]));
  function save(values) {
    // Only what was changed is sent, since a disk quota that was never set follows the others.
    const changed = Object.keys(QUOTAS).filter((name) => values.exact(name) !== shown(name));
    return call("PATCH", `${route}/quotas`, Object.fromEntries(changed.map((name) => [name, values.text(name) ? Math.round(values.number(name, QUOTAS[name][3])) : null])));
  }
  return html`
    <${FormButton} label="Change quotas" submit="Save" action=${save}>
      <p>An empty field means no limit. The tenant keeps what it already has.</p>
      <${Fields}>
        ${Object.entries(QUOTAS).map(([name, [, , label]]) => html`<${Field} name=${name} label=${label} type="number" min="0" step="any" initial=${shown(name)} />`)}
      <//>
    <//>`;
}

function TenantPage({ id }) {
  const route = path`/tenants/${id}`, source = useWatch(route), tenant = source.data;
  if (!tenant) return html`<${Heading} title="Tenant" /><${Missing} ...${source} />`;
  return html`
    <${Heading} title=${tenant.name}>
      <a class="button" href=${href(["audit"], { tenant: tenant.name })}>Its audit entries</a>
      <${QuotaForm} route=${route} quotas=${tenant.quotas} />
      ${tenant.name !== "default" && html`
        <${DeleteButton} name=${tenant.name} route=${route} then=${() => go(href(["tenants"]))}>
          Its sandboxes, its keys and everything that it has stored are lost. Its audit entries are kept.
        <//>`}
    <//>
    <${QuotaFigures} route=${route} />
    <${Subheading} title="Keys"><${NewKey} route=${`${route}/keys`} tenant=${tenant.name} /><//>
    <${Keys} route=${`${route}/keys`} />
    <${Days} route=${route} />`;
}

const quotaColumn = (name) => [QUOTAS[name][0], (tenant) => {
  const { value, note, meter } = measure(tenant, name);
  return html`${value} <span class="soft">${note}</span>${meter}`;
}];
const COLUMNS = [
  ["Name", (each) => link(["tenants", each.name], each.name), "name"],
  ...["sandboxes", "memory_mib", "stored_bytes", "cpu_seconds_per_day"].map(quotaColumn),
  ["Created", (each) => time(each.created), "created"],
];

export function TenantsPage({ id }) {
  if (id) return html`<${TenantPage} id=${id} />`;
  const create = async (values) => go(href(["tenants", (await call("POST", "/tenants", { name: values.text("name") })).name]));
  return html`
    <${Heading} title="Tenants">
      <${FormButton} label="New tenant" submit="Create" kind="main" action=${create}>
        <${Field} name="name" label="Name" required hint="It starts with the default quotas and no key." />
      <//>
    <//>
    <${List} label="Tenants" route="/tenants" sort="name" columns=${COLUMNS} rowKey=${(each) => each.name} />`;
}
