// Preact only ever puts text in text nodes and attributes, so nothing from a sandbox is read as markup.
import { href } from "../router.js";
import { can } from "../session.js";
import { html } from "../vendor/preact.js";
import { Button } from "./actions.js";

const TONES = {
  good: ["running", "allowed", "valid", "ready", "ok"],
  warn: ["paused", "expired", "requested", "provisioning", "ending", "unavailable"],
  bad: ["closed", "refused", "revoked", "failed"],
};

export const Brand = () => html`<div class="brand"><img src="console/icon.svg" alt="" />fumehood</div>`;
export const Empty = ({ children }) => html`<div class="card empty stack">${children}</div>`;
export const Heading = ({ title, status, children }) => html`<div class="bar"><h1>${title}</h1><span class="grow">${status}</span>${children}</div>`;
export const Subheading = ({ title, children }) => html`<div class="bar"><h2 class="grow">${title}</h2>${children}</div>`;
export const Text = ({ label, children }) => html`<pre class="card" role="region" aria-label=${label} tabindex="0">${children}</pre>`;

export const status = (word) => html`<span class=${`pill ${Object.keys(TONES).find((tone) => TONES[tone].includes(word)) ?? ""}`}>${word}</span>`;
export const tags = (words) => words.map((word) => html`<span class="pill">${word}</span>`);
export const labels = (given) => tags(Object.entries(given).map(([name, value]) => (value ? `${name}=${value}` : name)));
export const code = (text) => text && html`<code>${text}</code>`;
export const link = (parts, text, query) => html`<a href=${href(parts, query)}>${text}</a>`;

export function time(seconds) {
  const date = new Date(seconds * 1000);
  if (seconds == null || Number.isNaN(date.getTime())) return null;
  const isToday = date.toDateString() === new Date().toDateString();
  return html`<time datetime=${date.toISOString()} title=${date.toISOString()}>${isToday ? date.toLocaleTimeString() : date.toLocaleString()}</time>`;
}

/** Pairs of a name and a value. Those with no value are left out. */
export function Facts({ of }) {
  const known = of.filter(([, value]) => value && value.length !== 0);
  return html`<dl class="card">${known.map(([name, value]) => html`<div key=${name}><dt>${name}</dt><dd>${value}</dd></div>`)}</dl>`;
}

/** What stands in for data that `useWatch` or `useRequest` does not have. */
export function Missing({ error, reload }) {
  if (!error) return html`<${Empty}>Loading…<//>`;
  return html`<${Empty}><p role="alert">${error.message}</p>${reload && html`<${Button} action=${reload}>Try again<//>`}<//>`;
}

/** `tabs` has a label, a component and a scope for each name. The other properties go to the chosen component. */
export function Tabs({ address, tabs, tab, ...properties }) {
  const offered = Object.entries(tabs).filter(([, [, , scope]]) => can(scope));
  const [chosen, [, Content]] = offered.find(([name]) => name === tab) ?? offered[0];
  return html`
    <nav class="tabs" aria-label="Tabs">
      ${offered.map(([name, [label]]) => html`<a key=${name} href=${href([...address, name])} aria-current=${name === chosen && "page"}>${label}</a>`)}
    </nav>
    <${Content} key=${chosen} ...${properties} />`;
}
