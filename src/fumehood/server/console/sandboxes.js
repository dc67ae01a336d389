import { call, get } from "./api.js";
import { chart, load } from "./charts.js";
import { field, form, h, live, moment, pill, size, table } from "./parts.js";

// Each chart costs a request, which counts against the tenant's rate.
const CHARTED = 10;

export const labels = (sandbox) => Object.entries(sandbox.labels).map(([name, value]) => h("span.pill", value ? `${name}=${value}` : name));
export const backend = ({ backend: name, isolation }) => (name === isolation ? name : `${name} (${isolation})`);
export const shape = (sandbox) => `${sandbox.cpus} CPU · ${size(sandbox.memory_mib * 2 ** 20)}`;

function quota(title, used, most, say = String) {
  const filled = h("div");
  filled.style.width = `${most ? Math.min(100, (100 * used) / most) : 0}%`;
  const limit = h("small", most == null ? " no limit" : ` of ${say(most)}`);
  return h(".card", h(".soft", title), h(".figure", say(used), limit), h(".meter", filled));
}

function quotas({ in_use: used, quotas: most, days }) {
  const today = days.find(({ day }) => day === new Date().toISOString().slice(0, 10));
  return h(
    ".cards",
    quota("Sandboxes", used.sandboxes, most.sandboxes),
    quota("Memory", used.memory_mib, most.memory_mib, (mib) => size(mib * 2 ** 20)),
    quota("Disk", used.disk_mib, most.disk_mib, (mib) => size(mib * 2 ** 20)),
    quota("Stored", used.stored_bytes, most.stored_bytes, size),
    quota("CPU time today", today?.cpu_seconds ?? 0, most.cpu_seconds_per_day, (seconds) => `${Math.round(seconds)} s`),
  );
}

async function listed() {
  const found = [];
  for (let after = ""; after !== null; ) {
    const page = await get("/sandboxes", { status: "any", limit: 1000, after });
    found.push(...page.sandboxes);
    after = page.next;
  }
  found.reverse().sort((one, other) => (one.status === "closed") - (other.status === "closed"));
  const charted = found.filter(({ status }) => status === "running").slice(0, CHARTED);
  await Promise.all(charted.map(async (each) => (each.samples = await get(`/sandboxes/${each.id}/usage`).catch(() => []))));
  return found;
}

function row(sandbox) {
  const name = h("a", { href: `#/sandboxes/${sandbox.id}` }, sandbox.name ?? sandbox.id);
  const busy = sandbox.samples && chart(load(sandbox.samples).slice(-30), sandbox.cpus, { label: "CPU", grid: false });
  return [name, pill(sandbox.status), h("code.whole", sandbox.image), h("span.whole", backend(sandbox)), h("span.whole", shape(sandbox)), busy, labels(sandbox), moment(sandbox.created)];
}

export function sandboxesPage(signal) {
  async function create(given) {
    const body = { name: given.get("name") || null, image: given.get("image") || null };
    location.hash = `#/sandboxes/${(await call("POST", "/sandboxes", { body })).id}`;
  }
  const headings = ["Name", "Status", "Image", "Backend", "Size", "CPU", "Labels", "Created"];
  return [
    form(".bar", create, h("h1.grow", "Sandboxes"), field("name", "Name"), field("image", "Image, such as @python"), h("button.main", "New sandbox")),
    live(signal, 3000, () => get("/usage"), quotas),
    live(signal, 2000, listed, (found) => table(headings, found.map(row), "There is no sandbox yet.")),
  ];
}
