import { socket } from "./api.js";
import { h } from "./parts.js";

// Beyond this much output that is not drawn yet, the rest is dropped, so that a flood cannot take the tab down.
const MAX_BACKLOG = 8 << 20;

export const terminalTab = (signal, path) => terminal(signal, (size) => socket(`${path}/terminal`, size));

export function terminal(signal, dial) {
  const place = h("div"), fit = new FitAddon.FitAddon(), encoder = new TextEncoder();
  const fontFamily = getComputedStyle(document.documentElement).getPropertyValue("--mono");
  const terminal = new Terminal({ fontFamily, fontSize: 13, cursorBlink: true, theme: { background: "#0b0f14", cursor: "#3dd0b4" } });
  let line, backlog = 0;

  function connect() {
    let ending = "Not connected.";
    line = dial({ rows: terminal.rows, columns: terminal.cols });
    line.onmessage = ({ data }) => {
      if (typeof data === "string") {
        const { result, error } = JSON.parse(data);
        ending = result ? `The shell exited with ${result.exit_code}.` : `Not connected: ${error.cause.split("\n")[0]}.`;
      } else if (backlog < MAX_BACKLOG) {
        backlog += data.byteLength;
        terminal.write(new Uint8Array(data), () => (backlog -= data.byteLength));
      }
    };
    line.onclose = () => signal.aborted || terminal.write(`\r\n\x1b[2m${ending} Press Enter to connect again.\x1b[0m\r\n`);
  }

  const send = (message) => line.readyState === WebSocket.OPEN && line.send(message);
  terminal.onData((typed) => (line.readyState === WebSocket.CLOSED && typed === "\r" ? connect() : send(encoder.encode(typed))));
  terminal.onResize(({ rows, cols }) => line && send(JSON.stringify({ size: [rows, cols] })));
  terminal.loadAddon(fit);

  const sizes = new ResizeObserver(() => {
    if (!terminal.element) terminal.open(place);
    fit.fit();
    if (line) return;
    connect();
    terminal.focus();
  });
  sizes.observe(place);
  signal.addEventListener("abort", () => {
    sizes.disconnect();
    line?.close();
  });
  return h(".terminal-frame", place);
}
