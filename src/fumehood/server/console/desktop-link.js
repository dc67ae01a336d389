import { linkSocket } from "./api.js";
import { Button } from "./components/actions.js";
import { Field, Form } from "./components/forms.js";
import RFB from "./vendor/novnc.js";
import { html, render, useEffect, useRef, useState } from "./vendor/preact.js";

function Desktop() {
  const screen = useRef(), [note, setNote] = useState();

  function connect() {
    setNote(html`<div class="card">Connecting…</div>`);
    const desktop = Object.assign(new RFB(screen.current, linkSocket()), { scaleViewport: true, background: "transparent" });
    let ending = "The desktop has gone, or this link has expired.";
    const on = (event, act) => desktop.addEventListener(event, ({ detail }) => act(detail));
    on("connect", () => (setNote(), desktop.focus()));
    on("credentialsrequired", ({ types }) => {
      const send = (values) => desktop.sendCredentials(Object.fromEntries(types.map((name) => [name, values.exact(name)])));
      const fields = types.map((name) => html`<${Field} name=${name} label=${name} type=${name === "password" ? name : "text"} />`);
      setNote(html`<${Form} class="card" submit="Connect" action=${send}>${fields}<//>`);
    });
    on("securityfailure", () => (ending = "The desktop refused that password."));
    on("disconnect", () => setNote(html`<div class="card bar">${ending}<${Button} kind="main" action=${connect}>Connect again<//></div>`));
  }

  useEffect(connect, []);
  return html`<div class="screen" ref=${screen} /><div class="over" role="status">${note}</div>`;
}

render(html`<${Desktop} />`, document.body);
