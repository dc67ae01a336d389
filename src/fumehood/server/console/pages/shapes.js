// The fields that say what a sandbox, a pool or a run is made of.
import { Field, Fields } from "../components/forms.js";
import { useNames } from "../components/lists.js";
import { backend } from "../format.js";
import { session } from "../session.js";
import { html } from "../vendor/preact.js";

export const ImageField = (given) => html`<${Field} name="image" label="Image" placeholder="@python" suggestions=${useNames("/images")} ...${given} />`;

export function ShapeFields({ initial = {} }) {
  const backends = [["", "Automatic"], ...session.value.me.backends.map((each) => [each.backend, backend(each)])];
  if (!backends.some(([name]) => name === (initial.backend ?? ""))) backends.push(initial.backend);
  const amount = (name, label) => html`<${Field} name=${name} label=${label} type="number" min="1" placeholder="Default" initial=${initial[name]} />`;
  return html`
    <${Fields}>
      ${amount("cpus", "CPUs")}${amount("memory_mib", "Memory in MiB")}${amount("disk_mib", "Disk in MiB")}
      <${Field} name="backend" label="Backend" options=${backends} initial=${initial.backend} />
    <//>`;
}

export function shapeOf(values) {
  const amounts = ["cpus", "memory_mib", "disk_mib"].map((name) => [name, values.number(name)]);
  return { ...Object.fromEntries(amounts), backend: values.text("backend") };
}
