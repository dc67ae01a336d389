// A build or a run with streamed output. It goes on while you look at other pages, and ends if the tab is closed.
import { lines } from "../api.js";
import { session } from "../session.js";
import { store } from "../store.js";
import { html, useLayoutEffect, useRef } from "../vendor/preact.js";
import { Button } from "./actions.js";

const MAX_CHARACTERS = 500_000;

/** The response's last line has the field `last`, and `textOf` gives the text of each of the others. */
export function job(route, last, textOf) {
  const state = store({});
  session.subscribe(() => session.value.key || (state.value.cancel?.abort(), state.set({})));
  addEventListener("beforeunload", (event) => state.value.cancel && event.preventDefault());

  async function start(body) {
    if (state.value.cancel) throw new Error("The last one is still running. Wait for it, or stop it.");
    const cancel = new AbortController(), update = (fields) => state.value.cancel === cancel && state.set({ ...state.value, ...fields });
    state.set({ cancel, log: "" });
    try {
      for await (const event of lines(route, { body, signal: cancel.signal }, last)) {
        update(last in event ? { outcome: event[last] } : { log: (state.value.log + textOf(event)).slice(-MAX_CHARACTERS) });
      }
    } catch (error) {
      update({ error: cancel.signal.aborted ? new Error("You stopped it.") : error });
    }
    update({ cancel: null });
  }
  return { state, start };
}

/** `describe` is given the outcome. */
export function JobOutput({ job: { state }, label, describe }) {
  const { log, cancel, outcome, error } = state.use(), element = useRef(), follows = useRef(true);
  const scrolled = ({ target }) => (follows.current = target.scrollHeight - target.scrollTop - target.clientHeight < 20);
  useLayoutEffect(() => void (follows.current && element.current?.scrollTo(0, element.current.scrollHeight)));
  return html`
    ${log && html`<pre ref=${element} class="card" role="log" aria-label=${label} tabindex="0" onScroll=${scrolled}>${log}</pre>`}
    ${cancel && html`<div class="card bar"><p class="grow" role="status">Running…</p><${Button} action=${() => cancel.abort()}>Stop<//></div>`}
    ${outcome && html`<p class="card" role="status">${describe(outcome)}</p>`}
    ${error && html`<p class="card problem" role="alert">${error.message}</p>`}`;
}
