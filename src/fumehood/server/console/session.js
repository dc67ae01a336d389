import { store } from "./store.js";

// The key is kept for this tab alone, and never in a cookie, so no other page can act with it.
const STORED = "fumehood.key";

/** `me` describes the key once the server has accepted it. `reason` says why the last key was dropped. */
export const session = store({ key: sessionStorage.getItem(STORED) });

export function signIn(key, me) {
  sessionStorage.setItem(STORED, key);
  session.set({ key, me });
}

export function signOut(reason) {
  sessionStorage.removeItem(STORED);
  session.set({ key: null, reason });
}

export const can = (scope) => !scope || Boolean(session.value.me?.scopes.includes(scope));
