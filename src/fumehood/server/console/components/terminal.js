import { sentence } from "../format.js";
import { html, useEffect, useRef } from "../vendor/preact.js";

// Beyond this much output that is not drawn yet, the rest is dropped, so that a flood cannot take the tab down.
const MAX_BACKLOG = 8 << 20;

/** Tab goes to the shell, unless it follows Escape or is only passing through. */
function letTabLeave(terminal) {
  let leaves = false;
  terminal.textarea.addEventListener("focus", () => (leaves = true));
  terminal.element.addEventListener("mouseup", () => (leaves = false));
  terminal.attachCustomKeyEventHandler(({ type, key }) => {
    if (type !== "keydown" || key === "Shift") return true;
    if (key === "Tab") return !leaves;
    leaves = key === "Escape";
    return true;
  });
}

function attach(place, dial, replays) {
  const fontFamily = getComputedStyle(document.documentElement).getPropertyValue("--mono"), encoder = new TextEncoder();
  const theme = { background: "#0b0f14", cursor: "#3dd0b4" }, fit = new FitAddon.FitAddon();
  const terminal = new Terminal({ fontFamily, fontSize: 13, cursorBlink: true, scrollback: 5000, minimumContrastRatio: 4.5, theme });
  let line, backlog = 0, isReplaying = false;

  function connect() {
    let ending = "The connection was lost.";
    line = dial({ rows: terminal.rows, columns: terminal.cols });
    isReplaying = replays; // The terminal answers some of what it is sent, and the shell must not get that a second time.
    if (replays) terminal.reset();
    line.onmessage = ({ data }) => {
      if (typeof data === "string") {
        const { result, error, replayed } = JSON.parse(data);
        if (replayed) terminal.write("", () => (isReplaying = false));
        if (result) ending = `The shell exited with ${result.exit_code}.`;
        if (error) ending = sentence(error.cause.split("\n")[0]);
      } else if (backlog < MAX_BACKLOG) {
        backlog += data.byteLength;
        terminal.write(new Uint8Array(data), () => (backlog -= data.byteLength));
      }
    };
    line.onclose = () => terminal.write(`\r\n${ending} Press Enter to connect again.\r\n`);
  }

  const send = (message) => line.readyState === WebSocket.OPEN && line.send(message);
  terminal.onData((typed) => {
    if (line.readyState === WebSocket.CLOSED && typed === "\r") connect();
    else if (!(isReplaying && typed.startsWith("\x1b"))) send(encoder.encode(typed));
  });
  terminal.onResize(({ rows, cols }) => line && send(JSON.stringify({ size: [rows, cols] })));
  terminal.loadAddon(fit);
  terminal.open(place);
  letTabLeave(terminal);
  fit.fit();
  connect();
  terminal.focus();

  const sizes = new ResizeObserver(() => fit.fit());
  sizes.observe(place);
  return () => {
    sizes.disconnect();
    Object.assign(line, { onclose: null, onmessage: null }).close();
    // Its own timers and frames fail once it is disposed of. A frame can be late, and can ask for one more.
    setTimeout(() => requestAnimationFrame(() => requestAnimationFrame(() => terminal.dispose())), 100);
  };
}

/** `dial` opens the socket for a size. With `replays`, the server first sends what the shell has already written. */
export function TerminalView({ dial, replays = false }) {
  const place = useRef();
  useEffect(() => attach(place.current, dial, replays), []);
  return html`<div class="terminal-frame"><div ref=${place} /></div>`;
}
