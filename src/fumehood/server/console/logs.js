import { get } from "./api.js";
import { button, field, h, live, moment, notify, pill, size, table } from "./parts.js";

const SHOWN = 200;

const place = ({ host, port }) => (port == null ? host : `${host}:${port}`);

export function egressTable(signal, path) {
  const row = (each) => [
    moment(each.time), pill(each.allowed ? "allowed" : "refused"), h("code", place(each)), each.protocol,
    each.reason || h("code", each.rule), size(each.bytes_sent), size(each.bytes_received),
  ];
  const headings = ["Time", "Verdict", "To", "Protocol", "Rule or reason", "Out", "In"];
  const draw = (found) => table(headings, found.slice(-SHOWN).reverse().map(row), "It has tried no connection.");
  return live(signal, 2000, () => get(`${path}/connections`), draw);
}

function summary(entry) {
  if (entry.argv) return [entry.language, ...entry.argv].filter(Boolean).join(" ");
  if (entry.method) return `${entry.method} ${entry.path} → ${entry.status}${entry.cause ? `: ${entry.cause}` : ""}`;
  if (entry.host) return `${entry.allowed ? "allowed" : "refused"} ${place(entry)}`;
  if ("exit_code" in entry) return `${entry.timed_out ? "timed out" : `exit ${entry.exit_code}`}${entry.usage ? ` after ${entry.usage.wall_time.toFixed(2)} s` : ""}`;
  if (entry.detached) return "left running";
  return entry.reason ?? entry.error ?? (entry.count ? `${entry.count} more` : `${entry.image} on ${entry.backend}`);
}

export function auditTable(signal, query) {
  const row = (entry) => [
    moment(entry.time), pill(entry.event), entry.tenant ?? "", h("code.whole", entry.sandbox ?? ""),
    h("code", { title: JSON.stringify(entry, null, 2) }, summary(entry).slice(0, 300)),
  ];
  const draw = (found) => table(["Time", "Event", "Tenant", "Sandbox", "What"], found.map(row), "There is no such entry.");
  return live(signal, 3000, () => get("/audit", { limit: SHOWN, ...query() }), draw);
}

export function auditPage(signal, me) {
  const filter = (name, label) => field(name, label, { onchange: () => entries.refresh().catch(notify) });
  const event = filter("event", "Event"), sandbox = filter("sandbox", "Sandbox id"), verdict = h("span.grow");
  const entries = auditTable(signal, () => ({ event: event.value.trim(), sandbox: sandbox.value.trim() }));

  async function verify() {
    const found = await get("/audit/verify");
    verdict.replaceChildren(found.ok ? h("span.pill.good", `${found.entries} entries are intact`) : h("span.pill.bad", found.fault));
  }

  return [h(".bar", h("h1", "Audit log"), verdict, event, sandbox, me.scopes.includes("admin") && button("", "Verify the chain", verify)), entries];
}
