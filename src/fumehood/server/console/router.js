// Every view has an address after the #, such as /sandboxes/ID/files?path=/tmp, so that reload and Back keep the place.
import { store } from "./store.js";

// A file's name can hold a lone surrogate, which encodeURIComponent refuses.
const encode = (text) => [...String(text)].map((char) => (char.isWellFormed() ? encodeURIComponent(char) : escape(char))).join("");

function decode(text) {
  try {
    return text.split(/(%uD[0-9A-F]{3})/).map((part, at) => (at % 2 ? unescape(part) : decodeURIComponent(part))).join("");
  } catch {
    return text;
  }
}

function current() {
  const [path, query = ""] = location.hash.replace(/^#\/?/, "").split(/\?(.*)/);
  const pairs = query.split("&").filter(Boolean).map((pair) => pair.split(/=(.*)/, 2).map(decode));
  return { parts: path.split("/").filter(Boolean).map(decode), query: Object.fromEntries(pairs) };
}

export const route = store(current());
addEventListener("hashchange", () => route.set(current()));

export function href(parts, query = {}) {
  const pairs = Object.entries(query).filter(([, value]) => value).map(([name, value]) => `${encode(name)}=${encode(value)}`);
  return `#/${parts.map(encode).join("/")}${pairs.length ? "?" : ""}${pairs.join("&")}`;
}

/** The address of this view with some of its parameters changed. */
export const amended = (changes) => href(route.value.parts, { ...route.value.query, ...changes });

export function go(address, { replace = false } = {}) {
  history[replace ? "replaceState" : "pushState"](null, "", address);
  route.set(current());
}
