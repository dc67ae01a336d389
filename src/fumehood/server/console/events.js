// The one stream of events that keeps every page up to date. A component names a route, and the server sends its changes.
import { ApiError, changes, get, request, socket, withQuery } from "./api.js";
import { session, signIn, signOut } from "./session.js";
import { store } from "./store.js";
import { useEffect, useLayoutEffect, useRef, useState } from "./vendor/preact.js";

// Seconds between attempts. One that reaches the server counts toward the tenant's request rate, so those are rarer.
const MAX_DELAY = 10, MAX_COUNTED_DELAY = 60;
const MAX_PATH = 4096; // The server ends the whole stream over a longer one.

/** Why the stream is down, or null. */
export const outage = store(null);

const watches = new Map(); // For each path, its listeners and its last event.
let stream, timer, failures = 0, attempt = 0, isScheduled = false;

function announce(refresh = false) {
  // A hidden tab costs the server nothing.
  if (stream?.readyState === WebSocket.OPEN) stream.send(JSON.stringify({ watch: document.hidden ? [] : [...watches.keys()], refresh }));
}

// A new page drops its predecessor's watches and adds its own, which makes one message.
function announceSoon() {
  if (isScheduled) return;
  isScheduled = true;
  setTimeout(() => {
    isScheduled = false;
    for (const [path, { listeners }] of watches) if (!listeners.size) watches.delete(path);
    announce();
  });
}

function receive({ data }) {
  const { path, body, total, error } = JSON.parse(data), watch = watches.get(path);
  if (!watch) return;
  watch.last = error ? { error: new ApiError(error) } : { data: body, total };
  for (const listener of watch.listeners) listener(watch.last);
}

function disconnect() {
  attempt++;
  clearTimeout(timer);
  if (stream) Object.assign(stream, { onclose: null, onmessage: null }).close();
  stream = null;
}

function retryLater(error) {
  const delay = Math.min(error.status === 0 ? MAX_DELAY : MAX_COUNTED_DELAY, 2 ** failures++);
  outage.set(error);
  timer = setTimeout(() => document.hidden || connect(), 1000 * Math.max(error.retryAfter ?? 0, delay));
}

function opened() {
  outage.set(null);
  announce();
  timer = setTimeout(() => (failures = 0), 1000 * MAX_DELAY); // Not at once, since a stream may keep ending soon after it opens.
}

function closed() {
  disconnect();
  failures++ ? retryLater(new ApiError({ cause: "the stream of events was refused or lost", hint: "A proxy must pass WebSockets on." })) : connect();
}

/** A browser does not say why a WebSocket was refused, so an ordinary request goes first. */
export async function connect() {
  disconnect();
  const own = attempt, { key } = session.value;
  if (!key) return outage.set(null);
  try {
    const me = await get("/me");
    if (own !== attempt) return;
    signIn(key, me);
  } catch (error) {
    if (own === attempt) error.status === 403 ? signOut(error.message) : retryLater(error);
    return;
  }
  stream = Object.assign(socket("/events"), { onopen: opened, onmessage: receive, onclose: closed });
}

export function start() {
  let { key } = session.value;
  session.subscribe(() => key !== (key = session.value.key) && (watches.clear(), (failures = 0), connect()));
  changes.subscribe(() => announce(true));
  document.addEventListener("visibilitychange", () => (outage.value && !document.hidden ? connect() : announce()));
  connect();
}

/** Return `{data, total}` or `{error}` for a GET route. If only the query changes, the old data stays until there is new. */
export function useWatch(route, query) {
  const path = withQuery(route, query), [state, setState] = useState({});
  useLayoutEffect(() => {
    const listener = (event) => setState({ ...event, route });
    if (path.length > MAX_PATH) return listener({ error: new Error("This address is too long.") });
    if (!watches.has(path)) watches.set(path, { listeners: new Set() });
    const { listeners, last } = watches.get(path);
    listeners.add(listener);
    if (last) listener(last);
    announceSoon();
    return () => (listeners.delete(listener), announceSoon());
  }, [path]);
  return state.route === route ? state : {};
}

/** The same for a route that enters a sandbox. It is requested once, and again by `reload`. */
export function useRequest(route, query, read = (reply) => reply.json()) {
  const [state, setState] = useState({}), latest = useRef();
  async function reload() {
    const own = (latest.current = {});
    const outcome = await request("GET", route, { query })
      .then(async (reply) => ({ data: await read(reply), total: Number(reply.headers.get("X-Total-Count")) }))
      .catch((error) => ({ error }));
    if (own === latest.current) setState(outcome);
  }
  useEffect(() => {
    reload();
    return () => (latest.current = null);
  }, [withQuery(route, query)]);
  return { ...state, reload };
}
