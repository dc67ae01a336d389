import { get, session } from "./api.js";
import { keysPage } from "./keys.js";
import { labPage, labsPage } from "./labs.js";
import { auditPage } from "./logs.js";
import { button, field, form, h, notify, tabs } from "./parts.js";
import { sandboxPage } from "./sandbox.js";
import { sandboxesPage } from "./sandboxes.js";

const app = document.getElementById("app");
const brand = () => h(".brand", h("img", { src: "console/icon.svg", alt: "" }), "fumehood");
let page = new AbortController();

function signOut() {
  if (!session.key) return;
  session.end();
  show();
}

function signIn() {
  const enter = async (given) => {
    session.begin(given.get("key").trim());
    await show();
  };
  return form(
    ".card.sign-in", enter, brand(),
    h("span.soft", "Give a key to see its tenant's sandboxes. It is kept in this tab alone."),
    field("key", "API key", { type: "password", required: true, autofocus: true, pattern: " *[!-~]+ *" }),
    h("button.main", "Sign in"),
  );
}

async function show() {
  page.abort();
  const { signal } = (page = new AbortController());
  const me = session.key && (await get("/me").catch(notify));
  if (signal.aborted) return;
  if (!me) return app.replaceChildren(signIn());
  const [, section, id, tab] = location.hash.split("/"), isOne = /^[\w-]+$/.test(id ?? "");
  const links = [["Sandboxes", "#/sandboxes"], ["Labs", "#/labs"], ["Audit log", "#/audit"], ...(me.scopes.includes("keys") ? [["Keys", "#/keys"]] : [])];
  const content = section === "audit" ? auditPage(signal, me)
    : section === "keys" ? keysPage(signal, me)
    : section === "labs" ? (isOne ? labPage(signal, id, tab) : labsPage(signal))
    : isOne ? sandboxPage(signal, id, tab) : sandboxesPage(signal);
  const who = h(".who", h("span.soft", me.tenant), button("", "Sign out", signOut));
  app.replaceChildren(h("header", brand(), tabs(links, `#/${section || "sandboxes"}`), who), h("main", content));
}

addEventListener("hashchange", show);
addEventListener("refused", signOut);
show();
