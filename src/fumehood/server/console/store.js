import { useLayoutEffect, useState } from "./vendor/preact.js";

/** A value that several components share. Those that call `use` are rendered again when it is set. */
export function store(value) {
  const listeners = new Set();
  return {
    get value() { return value; },
    set(next) {
      value = next;
      for (const listener of [...listeners]) listener();
    },
    subscribe(listener) {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
    use() {
      const [, render] = useState();
      useLayoutEffect(() => this.subscribe(() => render({})), []);
      return value;
    },
  };
}
