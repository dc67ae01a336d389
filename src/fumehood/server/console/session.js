import { store } from "./store.js";

// The key is kept for this tab alone, and never in a cookie, so no other page can act with it.
const STORED = "fumehood.key";

// Even reading it throws where storage is blocked, as it may be in a frame that shows a link's page.
function storage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}

/** `me` describes the key once the server has accepted it. `reason` says why the last key was dropped. */
export const session = store({ key: storage()?.getItem(STORED) });

export function signIn(key, me) {
  storage()?.setItem(STORED, key);
  session.set({ key, me });
}

export function signOut(reason) {
  storage()?.removeItem(STORED);
  session.set({ key: null, reason });
}

export const can = (scope) => !scope || Boolean(session.value.me?.scopes.includes(scope));
