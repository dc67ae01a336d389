import { call, path, request } from "../api.js";
import { Button, announce } from "../components/actions.js";
import { DeleteButton, FormButton } from "../components/dialogs.js";
import { Checkbox, Field, Fields, Form } from "../components/forms.js";
import { Facts, Heading, Missing, Subheading, Text, code, link, tags, time } from "../components/layout.js";
import { Filter, List, WatchedTable } from "../components/lists.js";
import { useWatch } from "../events.js";
import { number, seconds } from "../format.js";
import { go, href, route } from "../router.js";
import { can, session } from "../session.js";
import { html, useState } from "../vendor/preact.js";

const isOwn = ({ owner }) => !owner || owner === session.value.me.tenant;
const referenceOf = (each) => `${isOwn(each) ? "" : `${each.owner}:`}${each.id}@${each.version}`;

const COLUMNS = [
  ["Id", (each) => link(["capabilities", referenceOf(each)], each.id), "id"],
  ["Version", (each) => each.version, "version"],
  ["Runtime", (each) => each.runtime, "runtime"],
  ["Description", (each) => each.description],
  ["Owner", (each) => each.owner],
  ["Added", (each) => time(each.created), "created"],
];
const USAGE = [
  ["Version", (each) => each.version],
  ["Caller", (each) => each.caller],
  ["Calls", (each) => number(each.calls)],
  ["Failures", (each) => number(each.failures)],
  ["Refusals", (each) => number(each.refusals)],
  ["CPU time", (each) => seconds(each.cpu_time)],
];

async function add(values) {
  const fields = Object.fromEntries(["id", "version", "runtime", "entry_point"].map((name) => [name, values.text(name)]));
  const added = await call("POST", "/capabilities", { ...fields, source: values.exact("source"), ...values.json("more", "The rest of the manifest") });
  go(href(["capabilities", referenceOf(added)]));
}

function Call({ base }) {
  const [result, setResult] = useState();
  async function send(values) {
    setResult();
    // The text goes as it is, since parsing it here would round large numbers.
    const reply = await request("POST", `${base}/call`, { body: new Blob([values.exact("input")]), query: { receipt: values.isChecked("receipt") } });
    setResult(JSON.parse(await reply.text(), (_, value, parsed) => (typeof value === "number" && JSON.rawJSON ? JSON.rawJSON(parsed.source) : value)));
  }
  const shown = (label, text) => text && html`<${Subheading} title=${label} /><${Text} label=${label}>${text}<//>`;
  return html`
    <${Form} class="card" submit="Call" action=${send}>
      <${Field} name="input" label="Input" rows="3" placeholder="{}" hint="Any JSON value." />
      <${Checkbox} name="receipt" label="Ask for a signed receipt" />
    <//>
    ${result && [shown("Output", JSON.stringify(result.output, null, 2)), shown("Log", result.log), shown("Receipt", result.receipt && JSON.stringify(result.receipt, null, 2))]}`;
}

const Usage = ({ id }) => html`
  <${Subheading} title="Usage" />
  <${WatchedTable} label="Usage" columns=${USAGE} route="/capability-usage" query=${{ id }} rowKey=${(each) => `${each.version} ${each.caller}`} empty="It has not been called." />`;

function CapabilityPage({ id }) {
  const base = path`/capabilities/${id}`, source = useWatch(base), found = source.data;
  if (!found) return html`<${Heading} title="Capability" /><${Missing} ...${source} />`;
  const share = (method, tenant) => call(method, path`/capabilities/${found.id}/shares/${tenant}`);
  const verify = () => call("POST", `${base}/verify`).then(() => announce("Its content is intact, and its signatures are valid."));
  const facts = [
    ["Description", found.description],
    ["Runtime", found.runtime],
    ["Owner", found.owner],
    ["Digest", code(found.digest)],
    ["Files", tags(found.files)],
    ["Signed by", tags(found.signers)],
    ["Shared with", found.shared_with.map((tenant) => html`
      <div class="bar">${tenant}<${Button} scope="store" label=${`Stop sharing with ${tenant}`} action=${() => share("DELETE", tenant)}>Stop sharing<//></div>`)],
  ];
  return html`
    <${Heading} title=${found.id} status=${tags([found.version])}>
      ${found.signers.length > 0 && html`<${Button} action=${verify}>Verify<//>`}
      ${isOwn(found) && html`
        <${FormButton} label="Share" title=${`Share ${found.id}`} submit="Share" scope="store" action=${(values) => share("PUT", values.text("tenant"))}>
          <${Field} name="tenant" label="Tenant" required hint="It can then see and call every version." />
        <//>
        <${DeleteButton} name=${referenceOf(found)} route=${path`/capabilities/${referenceOf(found)}`} scope="store" then=${() => go(href(["capabilities"]))}>
          Other versions stay.
        <//>`}
    <//>
    <${Facts} of=${facts} />
    <details><summary>Manifest</summary><${Text} label="Manifest">${JSON.stringify(found.manifest, null, 2)}<//></details>
    ${can("run") && html`<${Call} base=${base} />`}
    ${isOwn(found) && html`<${Usage} id=${found.id} />`}`;
}

export function CapabilitiesPage({ id }) {
  const shared = Boolean(route.use().query.shared);
  if (id) return html`<${CapabilityPage} id=${id} />`;
  return html`
    <${Heading} title="Capabilities">
      <${FormButton} label="New capability" submit="Add" scope="store" kind="main" action=${add}>
        <${Fields}>
          <${Field} name="id" label="Id" required />
          <${Field} name="version" label="Version" placeholder="0.1.0" />
          <${Field} name="runtime" label="Runtime" required initial="python" suggestions=${["python", "javascript", "shell", "wasm"]} />
          <${Field} name="entry_point" label="Entry point" />
        <//>
        <${Field} name="source" label="Source" rows="6" required hint="For several files, or to sign it, use the command fumehood capability." />
        <${Field} name="more" label="The rest of the manifest" rows="2" placeholder="{}" hint="A JSON object, with fields such as input_schema and limits." />
      <//>
    <//>
    <${List} label="Capabilities" route="/capabilities" query=${{ shared }} sort="id" columns=${COLUMNS} rowKey=${referenceOf}
      empty=${shared ? "No tenant has shared one with you." : "There is no capability yet."}>
      <${Filter} name="shared" label="Owner" options=${[["", "Your own"], ["yes", "Shared with you"]]} />
    <//>`;
}
