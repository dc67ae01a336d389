import { linkSocket } from "./api.js";
import { TerminalView } from "./components/terminal.js";
import { html, render } from "./vendor/preact.js";

render(html`<${TerminalView} dial=${linkSocket} />`, document.body);
