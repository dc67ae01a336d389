import { Field, Fields, Form } from "../components/forms.js";
import { JobOutput, job } from "../components/jobs.js";
import { Heading } from "../components/layout.js";
import { backend, number } from "../format.js";
import { html } from "../vendor/preact.js";
import { NetworkFields, networkOf } from "./egress.js";
import { ImageField, ShapeFields, shapeOf } from "./shapes.js";

const LANGUAGES = ["python", "javascript", "shell", "ruby", "lua", "c", "cpp", "go", "rust", "java"];
const run = job("/run", "result", (event) => event.text);

const start = (values) => run.start({
  code: values.exact("code"),
  language: values.text("language"),
  image: values.text("image"),
  stdin: values.exact("stdin"),
  timeout: values.number("timeout"),
  network: networkOf(values) ?? undefined,
  ...shapeOf(values),
  stream: true,
});

function describe(result) {
  const ending = result.timed_out ? "ran out of time" : result.out_of_memory ? "ran out of memory" : `exited with ${result.exit_code}`;
  const unenforced = result.unenforced.length ? ` These limits were not enforced: ${result.unenforced.join(", ")}.` : "";
  return `It ${ending} after ${number(result.usage.wall_time, 3)} s, on ${backend(result)}.${result.truncated ? " Some output was dropped." : ""}${unenforced}`;
}

export const RunPage = () => html`
  <${Heading} title="Run code" />
  <${Form} class="card" submit="Run" action=${start}>
    <${Field} name="code" label="Code" rows="8" required placeholder="print(6 * 7)" hint="It runs in a new sandbox, which is then destroyed." />
    <${Fields}>
      <${Field} name="language" label="Language" placeholder="python" suggestions=${LANGUAGES} />
      <${ImageField} placeholder="The language's own" />
      <${Field} name="timeout" label="Timeout in seconds" type="number" min="1" placeholder="Default" />
    <//>
    <details>
      <summary>More options</summary>
      <div class="stack"><${Field} name="stdin" label="Standard input" rows="2" /><${ShapeFields} /><${NetworkFields} canAsk=${false} /></div>
    </details>
  <//>
  <${JobOutput} job=${run} label="Output" describe=${describe} />`;
