import { request } from "../api.js";
import { Field, Form } from "../components/forms.js";
import { Brand } from "../components/layout.js";
import { signIn, signOut } from "../session.js";
import { html } from "../vendor/preact.js";

async function enter(values) {
  const key = values.text("key") ?? "";
  signOut(); // This clears the reason for the last key.
  if (!/^[!-~]+$/.test(key)) throw new Error("That is not a key. A key has only ASCII letters, digits and signs, and no space.");
  signIn(key, await (await request("GET", "/me", { key })).json());
}

export const SignIn = ({ reason }) => html`
  <main class="narrow card">
    <h1><${Brand} /></h1>
    ${reason && html`<p class="card caution" role="alert">You were signed out. ${reason}</p>`}
    <${Form} submit="Sign in" action=${enter}>
      <${Field} name="key" label="API key" type="password" required autofocus hint="It is kept in this tab alone." />
    <//>
  </main>`;
