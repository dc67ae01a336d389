import { call, path } from "../api.js";
import { Button } from "../components/actions.js";
import { DeleteButton, FormButton } from "../components/dialogs.js";
import { Field } from "../components/forms.js";
import { Heading, code, link, tags, time } from "../components/layout.js";
import { List } from "../components/lists.js";
import { html } from "../vendor/preact.js";

const memberOf = (network, sandbox) => path`/networks/${network.id}/members/${sandbox}`;

const members = (network) => network.members.map(({ sandbox, address, names }) => html`
  <div key=${sandbox} class="bar">
    ${link(["sandboxes", sandbox], sandbox)}${code(address)}<span>${tags(names)}</span>
    <${Button} scope="run" label=${`Disconnect ${sandbox}`} action=${() => call("DELETE", memberOf(network, sandbox))}>Disconnect<//>
  </div>`);

const connect = (network) => (values) => call("PUT", memberOf(network, values.text("sandbox")), { aliases: values.words("aliases") });

const COLUMNS = [
  ["Name", (each) => each.name ?? code(each.id), "name"],
  ["Members", members],
  ["Created", (each) => time(each.created), "created"],
  ["", (each) => html`
    <${FormButton} label="Connect a sandbox" submit="Connect" scope="run" action=${connect(each)}>
      <${Field} name="sandbox" label="Sandbox" required hint="Its name or its id." />
      <${Field} name="aliases" label="Aliases" hint="The names by which the other members reach it." />
    <//>
    <${DeleteButton} name=${each.name ?? each.id} route=${path`/networks/${each.id}`} scope="run">Its members run on without it.<//>`],
];

export const NetworksPage = () => html`
  <${Heading} title="Private networks">
    <${FormButton} label="New network" submit="Create" scope="run" kind="main" action=${(values) => call("POST", "/networks", { name: values.text("name") })}>
      <${Field} name="name" label="Name" required />
    <//>
  <//>
  <${List} label="Private networks" route="/networks" sort="-created" columns=${COLUMNS} rowKey=${(each) => each.id}
    empty="There is no private network yet. Its members reach each other by name." />`;
