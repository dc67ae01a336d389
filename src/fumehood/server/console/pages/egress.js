// A sandbox's network rules, the connections that wait for an answer, and its connection log.
import { call, path } from "../api.js";
import { Button } from "../components/actions.js";
import { FormButton } from "../components/dialogs.js";
import { Checkbox, Field, Fields } from "../components/forms.js";
import { Empty, Facts, Subheading, code, link, status, tags, time } from "../components/layout.js";
import { List } from "../components/lists.js";
import { useWatch } from "../events.js";
import { endpoint, size } from "../format.js";
import { session } from "../session.js";
import { html } from "../vendor/preact.js";

const isSameSecret = (one, other) => one.env === other.env && String(one.hosts) === String(other.hosts);

export function NetworkFields({ network, ask, canAsk = true }) {
  const stored = useWatch("/secrets").data, given = network?.secrets ?? [], { allow } = session.value.me.network;
  const lost = stored ? given.filter((each) => !stored.some((other) => isSameSecret(each, other))) : [];
  const limit = allow?.length ? ` The operator allows ${allow.join(", ")}.` : "";
  return html`
    <${Fields}>
      <${Field} name="allow" label="Allowed hosts" rows="2" initial=${network?.allow.join("\n")} placeholder="*.example.com"
        hint=${`One rule on each line. With none, there is no network.${limit}`} />
      <${Field} name="deny" label="Denied hosts" rows="2" initial=${network?.deny.join("\n")} hint="These win over the allowed ones." />
    <//>
    ${canAsk && html`<${Checkbox} name="ask" initial=${ask} label="Ask here about other connections" />`}
    ${stored?.map((secret) => html`
      <${Checkbox} key=${secret.name} name="secret" value=${secret.name} initial=${given.some((each) => isSameSecret(each, secret))}
        label=${`Give it the secret ${secret.name}, as ${secret.env}`} />`)}
    ${!stored && given.length > 0 && html`<input type="hidden" name="loading" />`}
    ${lost.length > 0 && html`<p class="card caution">Saving takes away ${lost.map((each) => each.env).join(", ")}, since only stored secrets can be given again.</p>`}`;
}

/** Return null if the form is empty. */
export function networkOf(values) {
  if (values.data.has("loading")) throw new Error("The secrets have not loaded yet, so saving would take them away. Try again in a moment.");
  const network = { allow: values.words("allow"), deny: values.words("deny"), secrets: values.all("secret"), ask: values.isChecked("ask") || undefined };
  return network.allow.length || network.deny.length || network.secrets.length || network.ask ? network : null;
}

export function Questions({ sandbox }) {
  const answer = (question, given, text, kind) => html`
    <${Button} scope="run" kind=${kind} action=${() => call("POST", path`/connection-requests/${question.id}`, { answer: given })}>${text}<//>`;
  return html`
    <div class="stack" aria-live="polite">
      ${useWatch("/connection-requests", { sandbox }).data?.map((question) => html`
        <div key=${question.id} class="card caution bar" role="group" aria-label=${endpoint(question)}>
          <p class="grow">
            ${link(["sandboxes", question.sandbox, "egress"], question.sandbox_name ?? question.sandbox)} is waiting to connect
            to ${code(endpoint(question))}, until ${time(question.expires)}.
          </p>
          ${answer(question, "once", "Allow once")}${answer(question, "always", "Always allow")}${answer(question, "deny", "Refuse", "danger")}
        </div>`)}
    </div>`;
}

const COLUMNS = [
  ["Time", (each) => time(each.time), "number"],
  ["Verdict", (each) => status(each.allowed ? "allowed" : "refused"), "allowed"],
  ["To", (each) => code(endpoint(each)), "host"],
  ["Protocol", (each) => each.protocol],
  ["Rule or reason", (each) => each.reason || code(each.rule)],
  ["Sent", (each) => size(each.bytes_sent), "bytes_sent"],
  ["Received", (each) => size(each.bytes_received), "bytes_received"],
];

function Rules({ sandbox: { network, ask, status: state }, base }) {
  function save(values) {
    const { mode, max_connections, max_bytes_per_second } = network ?? {}, rules = networkOf(values);
    return call("PUT", `${base}/network`, { network: rules && { ...rules, mode, max_connections, max_bytes_per_second } });
  }
  const facts = network && [
    ["Allowed", network.allow.length ? tags(network.allow) : "There is no rule that allows a host."],
    ["Denied", tags(network.deny)],
    ["Other connections", ask ? "They wait for an answer here." : "They are refused."],
    ["Secrets", tags(network.secrets.map(({ env, hosts }) => `${env} for ${hosts.join(", ")}`))],
    ["Mode", network.mode],
    ["Rate limit", network.max_bytes_per_second && `${size(network.max_bytes_per_second)} a second`],
  ];
  return html`
    <${Subheading} title="Rules">
      ${state === "running" && html`
        <${FormButton} label="Change the rules" submit="Save" scope="run" action=${save}><${NetworkFields} network=${network} ask=${ask} /><//>`}
    <//>
    ${facts ? html`<${Facts} of=${facts} />` : html`<${Empty}>This sandbox has no network.<//>`}`;
}

export const EgressTab = ({ sandbox, base }) => html`
  ${sandbox.status !== "closed" && html`<${Rules} sandbox=${sandbox} base=${base} />`}
  <${Subheading} title="Connections" />
  <${List} label="Connections" route=${`${base}/connections`} sort="-number" columns=${COLUMNS} rowKey=${(each) => each.number} empty="It has tried no connection." />`;
