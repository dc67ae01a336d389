import { html } from "../vendor/preact.js";

const WIDTH = 119, HEIGHT = 40;

export const Figure = ({ title, value, note, children }) => html`
  <div class="card" role="group" aria-label=${title}>
    <div class="soft">${title}</div>
    <div class="figure">${value} <small>${note}</small></div>
    ${children}
  </div>`;

export function Meter({ used, most, isGoal }) {
  const share = most == null ? 0 : most ? Math.min(1, used / most) : 1;
  return html`<div class="meter"><div class=${share >= 0.9 && !isGoal ? "full" : ""} style=${{ width: `${100 * share}%` }} /></div>`;
}

/** The latest value is at the right. `top` is the least that the height stands for. */
export function Chart({ values, top, label, tone = "" }) {
  const scale = Math.max(top, ...values) || 1, step = WIDTH / Math.max(values.length - 1, 29);
  const points = values.map((value, at) => [WIDTH - (values.length - 1 - at) * step, HEIGHT - 1 - (value / scale) * (HEIGHT - 2)]);
  return html`
    <svg class=${`chart ${tone}`} viewBox=${`0 0 ${WIDTH} ${HEIGHT}`} preserveAspectRatio="none" role="img" aria-label=${label}>
      ${[1, HEIGHT / 2, HEIGHT - 1].map((y) => html`<line class="grid" x2=${WIDTH} y1=${y} y2=${y} />`)}
      ${points.length > 0 && html`
        <polygon class="area" points=${`${points[0][0]},${HEIGHT} ${points.join(" ")} ${WIDTH},${HEIGHT}`} />
        <polyline class="line" points=${points.join(" ")} />`}
    </svg>`;
}
