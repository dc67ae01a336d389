// The key is kept for this tab alone, and never in a cookie, so no other page can act with it.
const STORED = "fumehood.key";

export const session = {
  get key() { return sessionStorage.getItem(STORED); },
  begin(key) { sessionStorage.setItem(STORED, key); },
  end() { sessionStorage.removeItem(STORED); },
};

// In a file's name, a lone surrogate stands for a byte that is not UTF-8.
const escaped = (char) => (/^[\udc80-\udcff]$/.test(char) ? `%${(char.charCodeAt(0) & 0xff).toString(16)}` : encodeURIComponent(char));

function address(path, query) {
  const url = new URL(`api/v1${path}`, location.href);
  const given = Object.entries(query).filter(([, value]) => value !== "" && value != null);
  url.search = given.map(([name, value]) => `${name}=${[...String(value)].map(escaped).join("")}`).join("&");
  return url;
}

export async function request(method, path, { body, query = {} } = {}) {
  const reply = await fetch(address(path, query), {
    method,
    headers: { Authorization: `Bearer ${session.key}` },
    body: body instanceof Blob ? body : JSON.stringify(body),
  });
  if (reply.ok) return reply;
  const { error } = await reply.json().catch(() => ({ error: { cause: `the server answered ${reply.status}`, hint: "" } }));
  if (reply.status === 401) dispatchEvent(new Event("refused"));
  throw new Error(`${error.cause}\n${error.hint}`.trim());
}

export async function call(method, path, options) {
  const reply = await request(method, path, options);
  return reply.status === 204 ? null : reply.json();
}

export const get = (path, query) => call("GET", path, { query });

const binary = (...given) => Object.assign(new WebSocket(...given), { binaryType: "arraybuffer" });

/** On a link's own page, whose address is its credential. */
export const linkSocket = (query = {}) => binary(`${location.origin.replace("http", "ws")}/socket?${new URLSearchParams(query)}`);

export function socket(path, query) {
  const url = address(path, query);
  url.protocol = url.protocol.replace("http", "ws");
  const key = [...new TextEncoder().encode(session.key)].map((byte) => byte.toString(16).padStart(2, "0")).join("");
  return binary(url, ["fumehood", `bearer.${key}`]);
}
