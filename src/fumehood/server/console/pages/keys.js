import { call, get, path } from "../api.js";
import { Button } from "../components/actions.js";
import { FormButton, confirm, openDialog } from "../components/dialogs.js";
import { Checkbox, Field, Group } from "../components/forms.js";
import { Facts, Heading, code, link, status, tags, time } from "../components/layout.js";
import { List } from "../components/lists.js";
import { can, session } from "../session.js";
import { html } from "../vendor/preact.js";

const SCOPES = {
  read: "list and describe, and read the audit log",
  run: "start and use sandboxes",
  store: "change images, snapshots, volumes and secrets",
  keys: "create and revoke keys",
  metrics: "read the metrics",
  admin: "everything, for every tenant",
};
const USUAL = ["read", "run", "store"], OPERATORS = ["metrics", "admin"];
const LIFETIMES = [["", "Never"], ["1", "In one day"], ["30", "In 30 days"], ["365", "In one year"]];

const stateOf = (key) => (key.revoked ? "revoked" : key.expires && key.expires * 1000 < Date.now() ? "expired" : "valid");
const isAdmin = (key) => key.scopes.includes("admin");
const expiry = (key) => time(key.expires) ?? "Never";

const showSecret = (key) => void openDialog("Copy the new key", (close) => html`
  <div class="stack">
    <p>It is shown only this once.</p>
    <${Field} label="Secret" initial=${key.key} readonly onFocus=${({ target }) => target.select()} />
    <${Facts} of=${[["Name", key.name], ["Scopes", tags(key.scopes)], ["Expires", expiry(key)]]} />
    <div class="bar end"><button class="main" onClick=${() => close()}>Done</button></div>
  </div>`);

/** `route` is that of a tenant's keys. */
export function NewKey({ route, tenant }) {
  async function create(values) {
    if (!values.all("scope").length) throw new Error("A key needs at least one scope.");
    showSecret(await call("POST", route, { name: values.text("name"), scopes: values.all("scope"), expires_in: values.number("days", 86400) }));
  }
  const offered = Object.entries(SCOPES).filter(([scope]) => can(scope) && (tenant === "default" || !OPERATORS.includes(scope)));
  return html`
    <${FormButton} label="New key" submit="Create" kind="main" action=${create}>
      <${Field} name="name" label="Name" placeholder="key" />
      <${Group} title="Scopes">
        ${offered.map(([scope, meaning]) => html`<${Checkbox} name="scope" value=${scope} initial=${USUAL.includes(scope)} label=${`${scope}: ${meaning}`} />`)}
      <//>
      <${Field} name="days" label="Expires" options=${LIFETIMES} />
    <//>`;
}

async function revoke(route, key) {
  const isLast = isAdmin(key) && !(await get(route)).some((each) => each.id !== key.id && isAdmin(each) && stateOf(each) === "valid");
  const consequences = [
    "Programs that use it are refused from now on. ",
    key.id === session.value.me.key && "You are signed in with it, so you will be signed out. ",
    isLast && html`<b>This is the last admin key.</b> To get another, run ${code("fumehood tenant key default --scope admin")} on the server's host, as the server's user.`,
  ];
  confirm(`Revoke ${key.name}?`, consequences, "Revoke", () => call("DELETE", route + path`/${key.id}`));
}

export function Keys({ route }) {
  const columns = [
    ["Name", (key) => [key.name, key.id === session.value.me.key && html` <span class="soft">(this one)</span>`], "name"],
    ["Id", (key) => link(["audit"], code(key.id), { key: key.id })],
    ["Scopes", (key) => tags(key.scopes)],
    ["State", (key) => status(stateOf(key))],
    ["Created", (key) => time(key.created), "created"],
    ["Expires", expiry, "expires"],
    ["", (key) => stateOf(key) === "valid" && html`
      <${Button} kind="danger" scope=${isAdmin(key) ? "admin" : "keys"} label=${`Revoke ${key.name}`} action=${() => revoke(route, key)}>Revoke<//>`],
  ];
  return html`<${List} label="Keys" route=${route} sort="-created" columns=${columns} rowKey=${(key) => key.id} empty="There is no key yet." />`;
}

export const KeysPage = () => html`<${Heading} title="Keys"><${NewKey} route="/keys" tenant=${session.value.me.tenant} /><//><${Keys} route="/keys" />`;
