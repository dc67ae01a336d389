import { linkSocket } from "./api.js";
import { button, field, form, h } from "./parts.js";
import RFB from "./vendor/novnc.js";

const screen = h(".screen"), note = h(".over", { role: "status" });
document.body.append(screen, note);

function connect() {
  note.replaceChildren(h(".card", "Connecting…"));
  const desktop = Object.assign(new RFB(screen, linkSocket()), { scaleViewport: true, background: "transparent" });
  let ending = "The desktop has gone, or this link has expired.";
  const on = (event, act) => desktop.addEventListener(event, ({ detail }) => act(detail));
  on("connect", () => {
    note.replaceChildren();
    desktop.focus();
  });
  on("credentialsrequired", ({ types }) => {
    const fields = types.map((name) => field(name, name, { type: name === "password" ? name : "text" }));
    const send = async (given) => desktop.sendCredentials(Object.fromEntries(given));
    note.replaceChildren(form(".card.bar", send, fields, h("button.main", "Connect")));
  });
  on("securityfailure", () => (ending = "The desktop refused that password."));
  on("disconnect", () => note.replaceChildren(h(".card.bar", ending, button(".main", "Connect again", connect))));
}

connect();
