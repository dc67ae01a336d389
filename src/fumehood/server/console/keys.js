import { call, get } from "./api.js";
import { button, field, form, h, live, moment, pill, table } from "./parts.js";

const USUAL = ["read", "run", "store"];
const LIFETIMES = { "Never expires": "", "One day": 1, "30 days": 30, "One year": 365 };

export function keysPage(signal, me) {
  const fresh = h("div", { hidden: true });

  async function add(given) {
    const body = { name: given.get("name") || "key", scopes: given.getAll("scope"), expires_in: given.get("days") * 86400 || null };
    const made = await call("POST", "/keys", { body });
    fresh.replaceChildren(h(".card.fresh", h(".soft", "Copy this key now. It is shown only this once."), h("code", made.key)));
    fresh.hidden = false;
    await keys.refresh();
  }

  async function revoke(key) {
    if (confirm(`Revoke the key ${key.name}?`)) await call("DELETE", `/keys/${key.id}`).then(keys.refresh);
  }

  function row(key) {
    const state = key.revoked ? "revoked" : key.expires && key.expires * 1000 < Date.now() ? "expired" : "valid";
    return [
      [key.name, key.id === me.key && h("span.soft", " (this one)")], h("code", key.id), key.scopes.map(pill), pill(state),
      moment(key.created), key.expires ? moment(key.expires) : h("span.soft", "never"),
      state === "valid" && button(".danger", "Revoke", () => revoke(key)),
    ];
  }

  const scope = (value) => h("label", h("input", { type: "checkbox", name: "scope", value, defaultChecked: USUAL.includes(value) }), value);
  const days = h("select", { name: "days", ariaLabel: "Lifetime" }, Object.entries(LIFETIMES).map(([label, value]) => h("option", { value }, label)));
  const keys = live(signal, 5000, () => get("/keys"), (found) => table(["Name", "Id", "Scopes", "State", "Created", "Expires", ""], found.map(row), ""));
  return [h("h1", "Keys"), form(".card.bar", add, field("name", "Name"), h(".bar.grow", me.scopes.map(scope)), days, h("button.main", "New key")), fresh, keys];
}
