import { call, path } from "../api.js";
import { Meter } from "../components/charts.js";
import { DeleteButton, FormButton } from "../components/dialogs.js";
import { Field, Fields } from "../components/forms.js";
import { Heading, code } from "../components/layout.js";
import { List } from "../components/lists.js";
import { shape } from "../format.js";
import { html } from "../vendor/preact.js";
import { ImageField, ShapeFields, shapeOf } from "./shapes.js";

// A pool keeps the options that this form has no field for.
const save = (pool) => (values) => call("PUT", path`/pools/${values.text("image") ?? "@python"}`, { ...pool?.options, size: values.number("size"), ...shapeOf(values) });

const PoolForm = ({ pool, ...button }) => html`
  <${FormButton} submit="Save" scope="run" action=${save(pool)} ...${button}>
    <${Fields}>
      <${ImageField} initial=${pool?.image} readonly=${Boolean(pool)} hint="This replaces any pool that the image has." />
      <${Field} name="size" label="Sandboxes to keep ready" type="number" min="1" required initial=${pool?.size ?? 2} />
    <//>
    <${ShapeFields} initial=${{ ...pool, ...pool?.options }} />
  <//>`;

const COLUMNS = [
  ["Image", (each) => code(each.image), "image"],
  ["Ready", (each) => html`${each.ready} of ${each.size}<${Meter} used=${each.ready} most=${each.size} isGoal />`, "ready"],
  ["Size of each", shape, "memory_mib"],
  ["", (each) => html`
    <${PoolForm} label="Change" title=${`Change the pool of ${each.image}`} pool=${each} />
    <${DeleteButton} name=${`the pool of ${each.image}`} route=${path`/pools/${each.image}`} scope="run">Sandboxes that were taken from it keep running.<//>`],
];

export const PoolsPage = () => html`
  <${Heading} title="Pools"><${PoolForm} label="New pool" kind="main" /><//>
  <${List} label="Pools" route="/pools" sort="image" columns=${COLUMNS} rowKey=${(each) => each.image}
    empty="There is no pool yet. A pool keeps sandboxes ready, so that they start at once." />`;
