import { call, get, request } from "./api.js";
import { auditTable } from "./logs.js";
import { button, field, form, h, live, moment, notify, pill, save, size, table, tabs } from "./parts.js";
import { backend } from "./sandboxes.js";

const isOver = ({ state }) => state === "ended" || state === "failed";
const note = (lab) => lab.reason?.split("\n")[0] ?? lab.step ?? lab.intent;

function starter(recipes) {
  if (!recipes.length) return h(".card.empty", "There is no recipe yet. Add one with ", h("code", "fumehood lab add DIRECTORY"), ".");
  const chosen = h("select", { name: "recipe", ariaLabel: "Recipe" }, recipes.map(({ name }) => h("option", name)));
  const variables = h(".bar"), about = h(".soft");
  (chosen.onchange = () => {
    const recipe = recipes[chosen.selectedIndex];
    about.textContent = recipe.description;
    variables.replaceChildren(...Object.entries(recipe.variables).map(([name, usual]) => field(`=${name}`, `${name} (${usual})`)));
  })();
  async function start(given) {
    const own = [...given].filter(([name, value]) => name.startsWith("=") && value).map(([name, value]) => [name.slice(1), value]);
    const body = { recipe: given.get("recipe"), name: given.get("name") || null, intent: given.get("intent"), variables: Object.fromEntries(own) };
    location.hash = `#/labs/${(await call("POST", "/labs", { body })).id}`;
  }
  return form(".card.stack", start, h(".bar", chosen, field("name", "Name"), field("intent", "Intent"), variables, h("button.main", "Start lab")), about);
}

export function labsPage(signal) {
  const row = (lab) => [h("a", { href: `#/labs/${lab.id}` }, lab.name ?? lab.id), pill(lab.state), lab.recipe, note(lab), moment(lab.created)];
  const listed = (found) => found.toReversed().sort((one, other) => isOver(one) - isOver(other)).map(row);
  return [
    h("h1", "Labs"),
    live(signal, 10000, () => get("/lab-recipes"), starter),
    live(signal, 2000, () => get("/labs"), (found) => table(["Name", "State", "Recipe", "Note", "Created"], listed(found), "There is no lab yet.")),
  ];
}

function accessTab(signal, path) {
  async function open(body) {
    // It is opened at once, while the click still counts, and learns nothing of this page.
    const tab = Object.assign(window.open(), { opener: null });
    await call("POST", `${path}/links`, { body }).then(({ url }) => (tab.location = url), (error) => (tab.close(), notify(error)));
  }
  function draw({ state, expose, services, outputs }) {
    if (state !== "ready") return h(".card.empty", `The lab is ${state}.`);
    const opening = (label, body) => button("", label, () => open(body));
    const rows = [
      ...Object.entries(expose).map(([name, kind]) => [name, kind, kind === "tcp" ? h("code", "fumehood lab open --forward") : opening(`Open ${name}`, { expose: name })]),
      ...services.map((name) => [name, "terminal", opening(`Open a terminal in ${name}`, { terminal: name })]),
    ];
    const printed = Object.entries(outputs).map(([name, value]) => [name, h("code", value)]);
    return [table(["Name", "Kind", ""], rows), ...(printed.length ? [table(["Output", "Value"], printed)] : [])];
  }
  return live(signal, 1000, () => get(path), draw);
}

const logsTab = (signal, path) => live(signal, 5000, async () => (await request("GET", `${path}/logs`)).text(), (logs) => h("pre.card.mono", logs));

function evidenceTab(signal, path, id) {
  const download = async ({ number }) => save(await (await request("GET", `${path}/evidence/${number}`)).blob(), `lab-${id}-${number}.zip`);
  const row = (each) => [
    `${each.number}${each.final ? " (final)" : ""}`, moment(each.created), size(each.size_bytes),
    Object.entries(each.missing).map(([name, cause]) => h("div", `${name}: ${cause}`)), button("", "Download", () => download(each)),
  ];
  const list = live(signal, 3000, () => get(`${path}/evidence`), (found) => table(["Archive", "Taken", "Size", "Missing", ""], found.map(row), "There is none yet."));
  return h(".stack", h(".bar", button("", "Take evidence now", () => call("POST", `${path}/evidence`).then(list.refresh))), list);
}

const TABS = {
  access: ["Access", accessTab],
  logs: ["Logs", logsTab],
  evidence: ["Evidence", evidenceTab],
  audit: ["Audit", (signal, path, id) => auditTable(signal, () => ({ sandbox: id }))],
};

export function labPage(signal, id, tab) {
  const path = `/labs/${id}`, chosen = Object.hasOwn(TABS, tab ?? "") ? tab : "access";
  const act = (style, label, question, work) => button(style, label, async () => confirm(question) && (await work(), top.refresh()));

  function heading(lab) {
    const reset = lab.state === "ready" && act("", "Reset", "Throw away all that was done in this lab?", () => call("POST", `${path}/reset`));
    const end = !isOver(lab) && lab.state !== "ending" && act(".danger", "End", "End this lab?", () => call("DELETE", path));
    const facts = [lab.recipe, lab.backend && backend(lab), lab.forked && "forked", "created "].filter(Boolean).join(" · ");
    return [
      h(".bar", h("h1", lab.name ?? lab.id), h("span.grow", pill(lab.state)), reset, end),
      h(".soft", h("code", lab.id), ` · ${facts}`, moment(lab.created), !isOver(lab) && lab.expires && [" · expires ", moment(lab.expires)]),
      lab.intent && h("div", lab.intent),
      lab.isolation === "emulated" && h(".card.caution", "This lab is emulated, which is for development alone."),
      lab.step && h(".card", { role: "status" }, h("b", lab.step), " ", h("span.soft", lab.detail)),
      lab.reason && h("pre.card.mono", `${lab.reason}\n${lab.hint}`.trim()),
    ].filter(Boolean);
  }

  const top = live(signal, 1000, () => get(path), heading);
  return [top, tabs(Object.entries(TABS).map(([name, [label]]) => [label, `#${path}/${name}`]), `#${path}/${chosen}`), TABS[chosen][1](signal, path, id)];
}
