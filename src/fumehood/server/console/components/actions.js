// Buttons, and what happens while their work runs and when it fails.
import { route } from "../router.js";
import { can, session } from "../session.js";
import { store } from "../store.js";
import { html, useRef, useState } from "../vendor/preact.js";

const NOTICE_SECONDS = 6;
const notices = store([]);
session.subscribe(() => session.value.key || notices.set([]));
// In another view, "Try again" would act on something that is no longer shown.
route.subscribe(() => notices.set(notices.value.map((each) => Object.assign(each, { retry: null }))));

// By the second click of a double click, the work may be done and another button may be in that place.
addEventListener("click", (event) => {
  if (event.detail < 2 || !event.target.closest("button")) return;
  event.preventDefault();
  event.stopPropagation();
}, true);

const dismiss = (notice) => notices.set(notices.value.filter((each) => each !== notice));
const show = (notice) => notices.set([...notices.value.filter(({ text }) => text !== notice.text).slice(-3), notice]);

export function announce(text) {
  const notice = { text };
  show(notice);
  setTimeout(() => dismiss(notice), 1000 * NOTICE_SECONDS);
}

/** An error stays until it is dismissed. A refused key is explained on the sign-in page instead. */
export function report(error, retry) {
  if (error.name !== "AbortError" && error.status !== 401) show({ text: error.message, isError: true, retry: error.isTemporary && retry });
}

export function Notices() {
  return html`
    <div id="notices" aria-live="polite">
      ${notices.use().map((notice) => html`
        <div key=${notice.text} class=${`card bar ${notice.isError ? "problem" : "success"}`} role=${notice.isError ? "alert" : undefined}>
          <p class="grow">${notice.text}</p>
          ${notice.retry && html`<button onClick=${() => (dismiss(notice), notice.retry())}>Try again</button>`}
          <button onClick=${() => dismiss(notice)}>Dismiss</button>
        </div>`)}
    </div>`;
}

/** Return whether work is running, and a function that runs some unless that is so. */
export function useExclusive() {
  const [isBusy, setBusy] = useState(false), running = useRef(false);
  async function run(work) {
    if (running.current) return;
    setBusy((running.current = true));
    try {
      await work();
    } finally {
      setBusy((running.current = false));
    }
  }
  return [isBusy, run];
}

/** It is left out for a key that lacks `scope`. While busy it is not `disabled`, which would take the focus from it. */
export function Button({ action, scope, kind, label, children }) {
  const [isBusy, run] = useExclusive();
  const click = () => run(action).catch((error) => report(error, click));
  return can(scope) && html`<button type="button" class=${kind} aria-label=${label} aria-disabled=${isBusy} onClick=${click}>${children}</button>`;
}
