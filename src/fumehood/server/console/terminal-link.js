import { linkSocket } from "./api.js";
import { terminal } from "./terminal.js";

document.body.append(terminal(new AbortController().signal, linkSocket));
