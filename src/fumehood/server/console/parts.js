// What pages are made of. Text only ever becomes a text node, so nothing from a sandbox is read as markup.

export function h(description, ...children) {
  const [tag, ...classes] = description.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes);
  if (children[0]?.constructor === Object) Object.assign(element, children.shift());
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

export function notify(error) {
  const notices = document.getElementById("notices");
  if ([...notices.children].some((each) => each.textContent === error.message)) return;
  const notice = notices.appendChild(h(".card", error.message));
  setTimeout(() => notice.remove(), 8000);
}

export function button(description, label, act) {
  const element = h(`button${description}`, { type: "button" }, label);
  element.onclick = async () => {
    element.disabled = true;
    try { await act(); } catch (error) { notify(error); }
    element.disabled = false;
  };
  return element;
}

export function form(description, act, ...children) {
  const element = h(`form${description}`, ...children);
  element.onsubmit = (event) => {
    event.preventDefault();
    act(new FormData(element)).then(() => element.reset(), notify);
  };
  return element;
}

export function save(blob, name) {
  const href = URL.createObjectURL(blob);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

export const field = (name, placeholder, more) => h("input", { name, placeholder, ariaLabel: placeholder, ...more });

export function table(headings, rows, ifEmpty) {
  if (!rows.length) return h(".card.empty", ifEmpty);
  const body = rows.map((cells) => h("tr", cells.map((cell) => h("td", cell))));
  return h(".card.table", h("table", h("thead", h("tr", headings.map((each) => h("th", each)))), h("tbody", body)));
}

export function tabs(links, current) {
  return h("nav", links.map(([label, href]) => h("a", { href, ariaCurrent: href === current ? "page" : null }, label)));
}

const TONES = {
  running: ".good", allowed: ".good", valid: ".good", ready: ".good",
  paused: ".warn", expired: ".warn", requested: ".warn", provisioning: ".warn", ending: ".warn",
  closed: ".bad", refused: ".bad", revoked: ".bad", failed: ".bad",
};
export const pill = (word) => h(`span.pill${Object.hasOwn(TONES, word) ? TONES[word] : ""}`, word);

export function size(bytes) {
  const step = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return `${Number((bytes / 1024 ** step).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB"][step]}`;
}

export function moment(seconds) {
  const date = new Date(seconds * 1000);
  const isToday = date.toDateString() === new Date().toDateString();
  return h("time", { title: date.toISOString() }, isToday ? date.toLocaleTimeString() : date.toLocaleString());
}

/** A part that shows what `load` gives, again every `interval` ms. It is drawn anew only if that has changed. */
export function live(signal, interval, load, draw) {
  const part = h(".stack");
  let shown;
  part.refresh = async () => {
    const value = await load();
    if (!signal.aborted && JSON.stringify(value) !== shown) part.replaceChildren(...[draw(value)].flat());
    shown = JSON.stringify(value);
  };
  (async () => {
    while (!signal.aborted) {
      if (!document.hidden) await part.refresh().catch((error) => signal.aborted || notify(error));
      await new Promise((resolve) => setTimeout(resolve, interval));
    }
  })();
  return part;
}
