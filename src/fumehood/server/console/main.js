import { Button, Notices } from "./components/actions.js";
import { Dialogs } from "./components/dialogs.js";
import { Brand, Empty, Missing } from "./components/layout.js";
import { connect, outage, start } from "./events.js";
import { AuditPage } from "./pages/audit.js";
import { CapabilitiesPage } from "./pages/capabilities.js";
import { HostPage } from "./pages/host.js";
import { ImagesPage } from "./pages/images.js";
import { KeysPage } from "./pages/keys.js";
import { LabsPage } from "./pages/labs.js";
import { NetworksPage } from "./pages/networks.js";
import { PoolsPage } from "./pages/pools.js";
import { RunPage } from "./pages/run.js";
import { SandboxesPage } from "./pages/sandboxes.js";
import { SecretsPage } from "./pages/secrets.js";
import { SignIn } from "./pages/sign-in.js";
import { SnapshotsPage, VolumesPage } from "./pages/storage.js";
import { TenantsPage, UsagePage } from "./pages/tenants.js";
import { href, route } from "./router.js";
import { can, session, signOut } from "./session.js";
import { Component, html, render, useEffect } from "./vendor/preact.js";

// Each has a title, a page and the scope that it needs.
const SECTIONS = {
  sandboxes: ["Sandboxes", SandboxesPage],
  run: ["Run code", RunPage, "run"],
  labs: ["Labs", LabsPage],
  capabilities: ["Capabilities", CapabilitiesPage],
  pools: ["Pools", PoolsPage],
  images: ["Images", ImagesPage],
  snapshots: ["Snapshots", SnapshotsPage],
  volumes: ["Volumes", VolumesPage],
  networks: ["Networks", NetworksPage],
  secrets: ["Secrets", SecretsPage],
  usage: ["Usage", UsagePage],
  audit: ["Audit log", AuditPage],
  keys: ["Keys", KeysPage, "keys"],
  tenants: ["Tenants", TenantsPage, "admin"],
  host: ["Host", HostPage, "admin"],
};

function Outage() {
  const error = outage.use();
  return error && html`
    <div class="card caution bar" role="alert">
      <p class="grow"><b>Cannot reach the server.</b> ${error.status === 0 ? "" : error.status ? error.summary : error.message} What you see may be out of date.</p>
      <${Button} action=${connect}>Try again<//>
    </div>`;
}

/** A page that cannot be rendered says so. It would otherwise stay as it last was. */
class Guarded extends Component {
  componentDidCatch(error) {
    this.setState({ error });
  }

  render({ children }, { error }) {
    return error ? html`<${Missing} error=${{ message: `This page cannot be shown: ${error.message}` }} reload=${() => this.setState({ error: null })} />` : children;
  }
}

function Console({ me }) {
  const [section = "sandboxes", id, tab] = route.use().parts;
  const [title = "Not found", Page, scope] = Object.hasOwn(SECTIONS, section) ? SECTIONS[section] : [];
  useEffect(() => void (document.title = `${title} · fumehood`), [title]);
  const links = Object.entries(SECTIONS).filter(([, [, , needed]]) => can(needed));
  return html`
    <header>
      <${Brand} />
      <nav aria-label="Sections">
        ${links.map(([name, [label]]) => html`<a key=${name} href=${href([name])} aria-current=${name === section && "page"}>${label}</a>`)}
      </nav>
      <div class="who"><span class="soft">${me.tenant}</span><${Button} action=${() => signOut()}>Sign out<//></div>
    </header>
    <main>
      <${Outage} />
      ${Page && can(scope)
        ? html`<${Guarded} key=${`${section}/${id}`}><${Page} id=${id} tab=${tab} /><//>`
        : html`<h1>${title}</h1><${Empty}>${Page ? `This page needs a key with the scope ${scope}.` : "There is no page at this address."}<//>`}
    </main>
    <${Dialogs} />`;
}

function App() {
  const { key, me, reason } = session.use();
  const waiting = html`<main class="narrow"><${Brand} /><${Outage} /><${Button} action=${() => signOut()}>Sign out<//></main>`;
  return html`${me ? html`<${Console} me=${me} />` : key ? waiting : html`<${SignIn} reason=${reason} />`}<${Notices} />`;
}

start();
render(html`<${App} />`, document.getElementById("app"));
