import { html, useId, useState } from "../vendor/preact.js";
import { useExclusive } from "./actions.js";

/** Reads a form's fields. An empty one gives `undefined`, so it is left out of a request and the server's default holds. */
class Values {
  constructor(form) {
    this.data = new FormData(form);
  }

  exact = (name) => this.data.get(name) ?? "";
  text = (name) => this.exact(name).trim() || undefined;
  number = (name, unit = 1) => this.text(name) && Number(this.text(name)) * unit;
  isChecked = (name) => this.data.has(name);
  all = (name) => this.data.getAll(name);
  words = (name) => this.exact(name).split(/[\s,]+/).filter(Boolean);
  file = (name) => (this.data.get(name)?.name ? this.data.get(name) : undefined);

  /** One NAME=VALUE on each line. */
  pairs = (name) => Object.fromEntries(this.exact(name).split("\n").filter((line) => line.trim()).map((line) => {
    const [key, ...value] = line.split("=");
    return [key.trim(), value.join("=")];
  }));

  json(name, what) {
    try {
      return JSON.parse(this.text(name) ?? "{}");
    } catch (error) {
      throw new Error(`${what} is not valid JSON: ${error.message}`);
    }
  }
}

// The browser can only point at an invalid field that is in view.
const reveal = ({ target }) => target.closest("details")?.setAttribute("open", "");

/** It is submitted once at a time. After an error it keeps what was typed. */
export function Form({ submit, action, kind = "main", class: classes = "", extra, children }) {
  const [isBusy, run] = useExclusive(), [error, setError] = useState();
  function onSubmit(event) {
    event.preventDefault();
    const values = new Values(event.target);
    run(() => (setError(), action(values))).catch((failure) => failure.name === "AbortError" || setError(failure));
  }
  return html`
    <form class=${`stack ${classes}`} onSubmit=${onSubmit} onInvalidCapture=${reveal}>
      ${children}
      ${error && html`<p class="card problem" role="alert">${error.message}</p>`}
      <div class="bar end">${extra}<button class=${kind} aria-disabled=${isBusy}>${submit}</button></div>
    </form>`;
}

/** An input, a textarea with `rows`, or a select with `options`, which are values or pairs of a value and a label. */
export function Field({ label, hint, options, suggestions, initial, ...rest }) {
  const id = useId(), common = { id, "aria-describedby": hint && `${id}-hint`, ...rest };
  const typed = { autocomplete: "off", autocapitalize: "off", spellcheck: false, defaultValue: initial ?? undefined, ...common };
  const option = (each) => {
    const [value, text] = Array.isArray(each) ? each : [each, each];
    return html`<option key=${value} value=${value} defaultSelected=${value === initial}>${text}</option>`;
  };
  return html`
    <div class="field">
      <label for=${id}>${label}</label>
      ${options ? html`<select ...${common}>${options.map(option)}</select>`
        : rest.rows ? html`<textarea ...${typed} />`
        : html`<input ...${typed} list=${suggestions && `${id}-list`} />`}
      ${suggestions && html`<datalist id=${`${id}-list`}>${suggestions.map(option)}</datalist>`}
      ${hint && html`<small id=${`${id}-hint`} class="soft">${hint}</small>`}
    </div>`;
}

export const Checkbox = ({ label, initial, ...rest }) => html`<label class="checkbox"><input type="checkbox" defaultChecked=${initial} ...${rest} /><span>${label}</span></label>`;
export const Fields = ({ children }) => html`<div class="fields">${children}</div>`;
export const Group = ({ title, children }) => html`<fieldset class="stack"><legend>${title}</legend>${children}</fieldset>`;
