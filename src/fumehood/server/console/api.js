// Requests to the HTTP API. What a page shows comes through events.js instead.
import { sentence } from "./format.js";
import { session, signOut } from "./session.js";
import { store } from "./store.js";

export class ApiError extends Error {
  constructor({ type, cause, hint, retry_after: retryAfter }, status) {
    super(`${sentence(cause)} ${hint ?? ""}`.trim());
    Object.assign(this, { type, status, retryAfter, summary: sentence(cause) });
  }

  get isTemporary() {
    return [0, 429, 503].includes(this.status);
  }
}

function unreachable(method) {
  const caution = method === "POST" ? " The request may have arrived, so check before you try again." : "";
  return new ApiError({ cause: "cannot reach the server", hint: `It may be stopped, or your network may be down.${caution}` }, 0);
}

/** For the `catch` of a request whose subject need not exist. */
export const ifMissing = (error) => (error.status === 404 ? null : Promise.reject(error));

/** It is set after each request that may have changed something. */
export const changes = store();

// In a file's name, a lone surrogate stands for a byte that is not UTF-8.
const escaped = (char) => (char.isWellFormed() ? encodeURIComponent(char) : `%${(char.charCodeAt(0) & 0xff).toString(16)}`);
const encode = (value) => [...String(value)].map(escaped).join("");

/** A template tag for a route, which escapes each value as one part of it. */
export const path = (fixed, ...values) => String.raw(fixed, ...values.map(encode));

export function withQuery(route, query = {}) {
  const pairs = Object.entries(query).filter(([, value]) => value !== "" && value != null).map(([name, value]) => `${name}=${encode(value)}`);
  return pairs.length ? `${route}?${pairs.join("&")}` : route;
}

const url = (route, query) => new URL(`api/v1${withQuery(route, query)}`, location.href);

function refusal(status, text, key, method) {
  let fields;
  try {
    fields = JSON.parse(text).error;
  } catch {
    // A proxy in front of the server has answered.
  }
  const error = fields?.cause ? new ApiError(fields, status) : status >= 502 ? unreachable(method) : new ApiError({ cause: `the server answered ${status}` }, status);
  if (status === 401 && key === session.value.key) signOut(error.message);
  return error;
}

export async function request(method, route, { body, query, signal, key = session.value.key } = {}) {
  const options = { method, signal, headers: { Authorization: `Bearer ${key}` }, body: body instanceof Blob ? body : JSON.stringify(body) };
  const asker = session.value.key, reply = key && (await fetch(url(route, query), options).catch(() => null));
  // Whoever signs in next must not see the answer, or have the rest of the work done with their key.
  if (!key || asker !== session.value.key) throw new DOMException("You have signed out.", "AbortError");
  if (!reply) throw signal?.aborted ? signal.reason : unreachable(method);
  if (method !== "GET") changes.set();
  if (!reply.ok) throw refusal(reply.status, await reply.text(), key, method);
  return reply;
}

export async function call(method, route, body, query) {
  const reply = await request(method, route, { body, query });
  return reply.status === 204 ? null : reply.json();
}

export const get = (route, query) => call("GET", route, undefined, query);

/** Yield each line of a streamed response, whose last line has the field `last`. */
export async function* lines(route, options, last) {
  const reader = (await request("POST", route, options)).body.pipeThrough(new TextDecoderStream()).getReader();
  const read = () => reader.read().catch((error) => (options.signal?.aborted ? Promise.reject(error) : { done: true }));
  for (let rest = "", piece; !(piece = await read()).done; ) {
    const whole = (rest + piece.value).split("\n");
    rest = whole.pop();
    for (const event of whole.map((line) => JSON.parse(line))) {
      if (event.error) throw new ApiError(event.error);
      yield event;
      if (last in event) return changes.set();
    }
  }
  throw unreachable();
}

/** PUT a file. Only XMLHttpRequest reports how much of a body has been sent. */
export function upload(route, query, file, onProgress, signal) {
  return new Promise((resolve, reject) => {
    const sending = new XMLHttpRequest(), { key } = session.value;
    sending.open("PUT", url(route, query));
    sending.setRequestHeader("Authorization", `Bearer ${key}`);
    sending.upload.onprogress = ({ loaded }) => onProgress(loaded);
    sending.onload = () => (sending.status < 300 ? resolve() : reject(refusal(sending.status, sending.responseText, key)));
    sending.onerror = () => reject(unreachable());
    sending.onabort = () => reject(signal.reason);
    sending.onloadend = () => changes.set();
    signal.addEventListener("abort", () => sending.abort());
    sending.send(file);
  });
}

export async function download(route, query, name) {
  const href = URL.createObjectURL(await (await request("GET", route, { query })).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

const binary = (...given) => Object.assign(new WebSocket(...given), { binaryType: "arraybuffer" });

/** On a link's own page, whose address is its credential. */
export const linkSocket = (query) => binary(location.origin.replace("http", "ws") + withQuery("/socket", query));

export function socket(route, query) {
  const key = [...new TextEncoder().encode(session.value.key)].map((byte) => byte.toString(16).padStart(2, "0")).join("");
  return binary(url(route, query).href.replace("http", "ws"), ["fumehood", `bearer.${key}`]);
}
