// Dialogs belong to no row of a list, so a list that changes does not close them.
import { call } from "../api.js";
import { route } from "../router.js";
import { session } from "../session.js";
import { store } from "../store.js";
import { html, useId, useLayoutEffect, useRef } from "../vendor/preact.js";
import { Button, announce, report } from "./actions.js";
import { Form } from "./forms.js";

const dialogs = store([]);
const closeAll = () => dialogs.value.forEach(({ close }) => close());
route.subscribe(closeAll);
session.subscribe(() => session.value.key || closeAll());

/** `content` is given a function that closes the dialog. The promise resolves to that function's argument. */
export function openDialog(title, content) {
  return new Promise((resolve) => {
    const close = (outcome) => (dialogs.set(dialogs.value.filter((each) => each !== dialog)), resolve(outcome));
    const dialog = { title, close, body: content(close) };
    dialogs.set([...dialogs.value, dialog]);
  });
}

function Dialog({ title, body, close }) {
  const element = useRef(), id = useId();
  useLayoutEffect(() => {
    const dialog = element.current;
    dialog.showModal();
    return () => dialog.close(); // This gives the focus back.
  }, []);
  return html`<dialog ref=${element} class="card" aria-labelledby=${id} onClose=${() => close(false)}><h2 id=${id}>${title}</h2>${body}</dialog>`;
}

export const Dialogs = () => dialogs.use().map((dialog) => html`<${Dialog} key=${dialog} ...${dialog} />`);

/** Resolve to true once `action` has succeeded, and to something false if the dialog is left. */
export async function openForm({ title, submit, kind, action = () => {} }, fields) {
  let isRunning = false;
  const outcome = await openDialog(title, (close) => {
    async function finish(values) {
      try {
        isRunning = true;
        await action(values);
        close(true);
      } catch (error) {
        if (dialogs.value.some((each) => each.close === close)) throw error;
        report(error); // The dialog was left meanwhile.
      } finally {
        isRunning = false;
      }
    }
    const cancel = html`<button type="button" onClick=${() => close(false)}>Cancel</button>`;
    return html`<${Form} submit=${submit} kind=${kind} action=${finish} extra=${cancel}>${fields}<//>`;
  });
  if (outcome === false && isRunning) announce("The request was already sent, so it goes on.");
  return outcome;
}

export const confirm = (title, text, submit, action) => openForm({ title, submit, kind: "danger", action }, html`<p>${text}</p>`);

/** A button that opens a form with its children. */
export function FormButton({ label, title = label, submit, scope, kind, action, children }) {
  return html`<${Button} scope=${scope} kind=${kind} action=${() => void openForm({ title, submit, action }, children)}>${label}<//>`;
}

/** A button that asks, and then sends DELETE. Its children say what follows from that. */
export function DeleteButton({ verb = "Delete", name, route: target, query, scope, then, children }) {
  const remove = () => call("DELETE", target, undefined, query).then(then);
  const ask = () => void confirm(`${verb} ${name}?`, children, verb, remove);
  return html`<${Button} scope=${scope} kind="danger" label=${`${verb} ${name}`} action=${ask}>${verb}<//>`;
}
