import { call, path } from "../api.js";
import { DeleteButton, FormButton } from "../components/dialogs.js";
import { Checkbox, Field } from "../components/forms.js";
import { Heading, Tabs, link, status, tags, time } from "../components/layout.js";
import { Filter, List } from "../components/lists.js";
import { Uploads, send } from "../components/uploads.js";
import { useWatch } from "../events.js";
import { shape } from "../format.js";
import { go, href, route } from "../router.js";
import { can } from "../session.js";
import { html, useState } from "../vendor/preact.js";
import { LabPage } from "./lab.js";

const STATES = [["", "Any state"], ...["requested", "provisioning", "ready", "ending", "ended", "failed"].map((each) => [each, each])];
const LABS = [
  ["Name", (each) => link(["labs", each.id], each.name ?? each.id), "name"],
  ["State", (each) => status(each.state), "state"],
  ["Recipe", (each) => each.recipe, "recipe"],
  ["Note", (each) => each.reason?.split("\n")[0] ?? each.step ?? each.intent],
  ["Created", (each) => time(each.created), "created"],
];
const RECIPES = [
  ["Name", (each) => [each.name, " ", each.shared && tags(["shared"])], "name"],
  ["Description", (each) => each.description],
  ["Size", shape, "memory_mib"],
  ["Added", (each) => time(each.created), "created"],
  ["", (each) => html`
    <${DeleteButton} name=${each.name} route=${path`/lab-recipes/${each.name}`} scope=${each.shared ? "admin" : "store"}>Labs that are ready keep running.<//>`],
];

async function start(values) {
  const variables = [...values.data].filter(([name, value]) => name.startsWith("=") && value).map(([name, value]) => [name.slice(1), value]);
  const body = { recipe: values.text("recipe"), name: values.text("name"), intent: values.text("intent"), variables: Object.fromEntries(variables) };
  go(href(["labs", (await call("POST", "/labs", body)).id]));
}

function LabFields() {
  const recipes = useWatch("/lab-recipes").data, [name, setName] = useState();
  const recipe = recipes?.find((each) => each.name === name) ?? recipes?.[0];
  return html`
    <${Field} name="recipe" label="Recipe" required options=${recipes?.map((each) => each.name) ?? []} onChange=${({ target }) => setName(target.value)}
      hint=${recipes?.length === 0 ? "There is no recipe yet. Add one under Recipes." : recipe?.description} />
    <${Field} name="name" label="Name" />
    <${Field} name="intent" label="Intent" />
    ${Object.entries(recipe?.variables ?? {}).map(([each, usual]) => html`<${Field} key=${each} name=${`=${each}`} label=${each} placeholder=${usual} />`)}`;
}

const Labs = () => html`
  <${List} label="Labs" route="/labs" query=${{ state: route.use().query.state }} sort="-created" columns=${LABS} rowKey=${(each) => each.id} empty="There is no such lab.">
    <${Filter} name="state" label="State" options=${STATES} />
  <//>`;

const Recipes = () => html`<${List} label="Recipes" route="/lab-recipes" sort="name" columns=${RECIPES} rowKey=${(each) => each.name} empty="There is no recipe yet." />`;

const TABS = { all: ["All labs", Labs], recipes: ["Recipes", Recipes] };

export function LabsPage({ id, tab }) {
  if (id && !Object.hasOwn(TABS, id)) return html`<${LabPage} id=${id} tab=${tab} />`;
  const add = (values) => send("recipes", path`/lab-recipes/${values.text("name")}`, { shared: values.isChecked("shared") }, values.file("archive"));
  return html`
    <${Heading} title="Labs">
      <${FormButton} label="Add a recipe" submit="Add" scope="store" action=${add}>
        <${Field} name="name" label="Name" required />
        <${Field} name="archive" label="Archive" type="file" required hint="A tar archive of the recipe's directory." />
        ${can("admin") && html`<${Checkbox} name="shared" label="Give it to every tenant" />`}
        <${Uploads} place="recipes" />
      <//>
      <${FormButton} label="New lab" submit="Start lab" scope="run" kind="main" action=${start}><${LabFields} /><//>
    <//>
    <${Tabs} address=${["labs"]} tabs=${TABS} tab=${id} />`;
}
