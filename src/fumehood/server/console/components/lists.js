import { useWatch } from "../events.js";
import { number } from "../format.js";
import { amended, go, route } from "../router.js";
import { html, useLayoutEffect, useRef } from "../vendor/preact.js";
import { Empty, Missing } from "./layout.js";

export const PAGE_SIZE = 50;
const TYPING_MILLISECONDS = 200;

/**
 * Each column is a title, a function that gives a row's cell, and optionally the field that sorts it.
 * Rows have keys, so an update keeps the elements, and with them the focus and the scroll position.
 */
export function Table({ label, columns, rows, rowKey, sort, empty }) {
  if (!rows.length) return html`<${Empty}>${empty}<//>`;
  function heading([title, , field]) {
    if (!field) return html`<th>${title || html`<span class="hidden">Actions</span>`}</th>`;
    const order = sort === field ? "ascending" : sort === `-${field}` ? "descending" : undefined;
    return html`<th aria-sort=${order}><a href=${amended({ sort: sort === field ? `-${field}` : field, page: "" })}>${title}</a></th>`;
  }
  const cells = (row) => columns.map(([title, cell]) => html`<td data-title=${title} class=${title ? "" : "actions"}><div>${cell(row)}</div></td>`);
  return html`
    <div class="card table" role="region" aria-label=${label} tabindex="0">
      <table>
        <thead><tr>${columns.map(heading)}</tr></thead>
        <tbody>${rows.map((row) => html`<tr key=${rowKey(row)}>${cells(row)}</tr>`)}</tbody>
      </table>
    </div>`;
}

/** A short list that is shown whole, and kept up to date. */
export function WatchedTable({ route: source, query, pick = (body) => body, ...table }) {
  const { data, error } = useWatch(source, query);
  return data ? html`<${Table} ...${table} rows=${pick(data)} />` : html`<${Missing} error=${error} />`;
}

/** An input, or a select with `options`, whose value is a parameter of the address. */
export function Filter({ name, label, type = "search", options }) {
  const value = route.use().query[name] ?? "", element = useRef(), timer = useRef();
  const cancel = () => (clearTimeout(timer.current), (timer.current = null));
  const apply = () => (cancel(), go(amended({ [name]: element.current.value, page: "", before: "" }), { replace: !options }));
  const typed = () => (cancel(), (timer.current = setTimeout(apply, TYPING_MILLISECONDS)));
  useLayoutEffect(() => {
    if (!timer.current && element.current.value !== value) element.current.value = value;
  });
  // What was typed applies before a click elsewhere opens a dialog or a page, and never after Back.
  useLayoutEffect(() => (addEventListener("popstate", cancel), () => (cancel(), removeEventListener("popstate", cancel))), []);
  return html`
    <label class="filter">
      <span class=${type === "search" ? "hidden" : "soft"}>${label}</span>
      ${options
        ? html`<select ref=${element} onChange=${apply}>${options.map(([each, text]) => html`<option value=${each}>${text}</option>`)}</select>`
        : html`<input ref=${element} type=${type} placeholder=${label} maxlength="256" onInput=${typed} onBlur=${() => timer.current && apply()} />`}
    </label>`;
}

/** The parameters of the request for the part of a list that the address names. */
export function usePaging(usualSort) {
  const { search, sort = usualSort, page } = route.use().query;
  return { search, sort, offset: (Math.max(1, parseInt(page, 10) || 1) - 1) * PAGE_SIZE, limit: PAGE_SIZE };
}

function Pages({ offset, total }) {
  const page = offset / PAGE_SIZE + 1, last = Math.max(1, Math.ceil(total / PAGE_SIZE));
  return (last > 1 || page > 1) && html`
    <nav class="bar end" aria-label="Pages">
      <span class="soft">${page <= last && `${number(offset + 1)} to ${number(Math.min(total, offset + PAGE_SIZE))} of ${number(total)}`}</span>
      ${page > 1 && html`<a class="button" href=${amended({ page: Math.min(page - 1, last) })}>Previous</a>`}
      ${page < last && html`<a class="button" href=${amended({ page: page + 1 })}>Next</a>`}
    </nav>`;
}

/** One page of a list, with its search. The children are further filters. */
export function PagedTable({ source, paging, pick = (body) => body, empty, children, ...table }) {
  const ifEmpty = source.total ? "This page is past the end of the list." : paging.search ? "Nothing matches that search." : empty;
  return html`
    <div class="bar"><${Filter} name="search" label="Search" />${children}</div>
    ${source.data ? html`<${Table} ...${table} rows=${pick(source.data)} sort=${paging.sort} empty=${ifEmpty} />` : html`<${Missing} ...${source} />`}
    <${Pages} offset=${paging.offset} total=${source.total ?? 0} />`;
}

/** A list that the server searches, sorts and pages, and keeps up to date. */
export function List({ route: source, query, sort, ...rest }) {
  const paging = usePaging(sort);
  return html`<${PagedTable} source=${useWatch(source, { ...query, ...paging })} paging=${paging} ...${rest} />`;
}

/** The names in a list, for a form to suggest. */
export const useNames = (source) => useWatch(source, { limit: 500, sort: "name" }).data?.map(({ name }) => name) ?? [];
