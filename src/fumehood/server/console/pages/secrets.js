import { call, get, ifMissing, path } from "../api.js";
import { DeleteButton, FormButton } from "../components/dialogs.js";
import { Field } from "../components/forms.js";
import { Heading, code, tags } from "../components/layout.js";
import { List } from "../components/lists.js";
import { html } from "../vendor/preact.js";

function SecretForm({ secret, ...button }) {
  async function save(values) {
    const route = path`/secrets/${values.text("name")}`;
    if (!secret && (await get(route).catch(ifMissing))) throw new Error("There is a secret with that name already. Replace it in the list, or choose another name.");
    await call("PUT", route, { env: values.text("env"), value: values.exact("value"), hosts: values.words("hosts") });
  }
  return html`
    <${FormButton} submit="Save" scope="store" action=${save} ...${button}>
      <${Field} name="name" label="Name" required initial=${secret?.name} readonly=${Boolean(secret)} />
      <${Field} name="env" label="Variable" required initial=${secret?.env} placeholder="API_TOKEN" hint="A sandbox finds a placeholder in it." />
      <${Field} name="value" label="Value" type="password" required autocomplete="new-password" hint="It is never shown again." />
      <${Field} name="hosts" label="Hosts" required initial=${secret?.hosts.join(", ")} placeholder="api.example.com" hint="Only requests to these get the value." />
    <//>`;
}

const COLUMNS = [
  ["Name", (each) => each.name, "name"],
  ["Variable", (each) => code(each.env), "env"],
  ["Hosts", (each) => tags(each.hosts)],
  ["", (each) => html`
    <${SecretForm} label="Replace" title=${`Replace ${each.name}`} secret=${each} />
    <${DeleteButton} name=${each.name} route=${path`/secrets/${each.name}`} scope="store">A sandbox that has it keeps it until its rules are changed.<//>`],
];

export const SecretsPage = () => html`
  <${Heading} title="Secrets"><${SecretForm} label="New secret" kind="main" /><//>
  <${List} label="Secrets" route="/secrets" sort="name" columns=${COLUMNS} rowKey=${(each) => each.name} empty="There is no secret yet." />`;
