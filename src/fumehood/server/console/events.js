// The one stream of events that keeps every page up to date. A component names a route, and the server sends its changes.
import { ApiError, changes, get, request, socket, withQuery } from "./api.js";
import { session, signIn, signOut } from "./session.js";
import { store } from "./store.js";
import { useEffect, useLayoutEffect, useRef, useState } from "./vendor/preact.js";

const MAX_DELAY = 10;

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
  failures = 0;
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
  outage.set(error);
  timer = setTimeout(connect, 1000 * Math.max(error.retryAfter ?? 0, Math.min(MAX_DELAY, 2 ** failures++)));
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
  stream = Object.assign(socket("/events"), {
    onopen: () => (outage.set(null), announce()),
    onmessage: receive,
    onclose: () => (failures++ ? retryLater(new ApiError({ cause: "the connection was lost", hint: "A proxy must pass WebSockets on." })) : connect()),
  });
}

export function start() {
  let { key } = session.value;
  session.subscribe(() => key !== (key = session.value.key) && (watches.clear(), connect()));
  changes.subscribe(() => announce(true));
  document.addEventListener("visibilitychange", () => announce());
  connect();
}

/** Return `{data, total}` or `{error}` for a GET route. If only the query changes, the old data stays until there is new. */
export function useWatch(route, query) {
  const path = withQuery(route, query), [state, setState] = useState({});
  useLayoutEffect(() => {
    const listener = (event) => setState({ ...event, route });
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
