// An upload goes on while you look at other pages.
import { upload } from "../api.js";
import { size } from "../format.js";
import { session } from "../session.js";
import { store } from "../store.js";
import { html } from "../vendor/preact.js";
import { Button } from "./actions.js";

const uploads = store([]);
session.subscribe(() => session.value.key || uploads.value.forEach(({ cancel }) => cancel.abort()));
addEventListener("beforeunload", (event) => uploads.value.length && event.preventDefault());

/** `place` names the `Uploads` that shows its progress. */
export async function send(place, route, query, file) {
  const own = { place, file, sent: 0, cancel: new AbortController() };
  uploads.set([...uploads.value, own]);
  try {
    await upload(route, query, file, (sent) => ((own.sent = sent), uploads.set(uploads.value)), own.cancel.signal);
  } finally {
    uploads.set(uploads.value.filter((each) => each !== own));
  }
}

export function Uploads({ place }) {
  return uploads.use().filter((each) => each.place === place).map(({ file, sent, cancel }) => html`
    <div key=${file} class="card bar">
      <code>${file.name}</code>
      <progress class="grow" aria-label=${`Uploading ${file.name}`} max=${file.size || 1} value=${sent} />
      <span class="soft">${sent < file.size ? `${size(sent)} of ${size(file.size)}` : "Saving…"}</span>
      <${Button} action=${() => cancel.abort()}>Stop the upload<//>
    </div>`);
}
