const WIDTH = 119, HEIGHT = 40;

function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** The latest value is at the right. `top` is the least that the height stands for. */
export function chart(values, top, { label, tone = "", grid = true }) {
  const scale = Math.max(top, ...values) || 1, step = WIDTH / Math.max(values.length - 1, 29);
  const points = values.map((value, at) => [WIDTH - (values.length - 1 - at) * step, HEIGHT - 1 - (value / scale) * (HEIGHT - 2)]);
  const svg = shape("svg", { class: `chart ${tone}`, viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": label });
  for (const y of grid ? [1, HEIGHT / 2, HEIGHT - 1] : []) svg.append(shape("line", { class: "grid", x2: WIDTH, y1: y, y2: y }));
  if (points.length) {
    svg.append(shape("polygon", { class: "area", points: `${points[0][0]},${HEIGHT} ${points.join(" ")} ${WIDTH},${HEIGHT}` }));
    svg.append(shape("polyline", { class: "line", points: points.join(" ") }));
  }
  return svg;
}

/** How many processors were busy between each sample and the next. */
export function load(samples) {
  return samples.slice(1).map((each, at) => (each.cpu_time - samples[at].cpu_time) / (each.time - samples[at].time));
}
