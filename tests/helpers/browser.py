"""The console in Chromium. With SCREENSHOTS set to a directory, each view that is checked is saved there."""

import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=alert(1)>"
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 390, "height": 844}

# It would otherwise call its makers, and the tests reach only loopback.
_OFFLINE = ["--no-proxy-server", "--host-resolver-rules=MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
_AXE = Path(sys.prefix, "node/node_modules/axe-core/axe.min.js")
_SERIOUS_FAULTS = """async () => (await axe.run({ resultTypes: ["violations"] })).violations
  .filter(({ impact }) => impact === "serious" || impact === "critical")
  .map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`)"""
# Controls that are off the screen, and text that is so narrow that it has a few letters on each line.
_CRAMPED = """() => [...document.querySelectorAll("button, a, input, select, h1, code, .pill")].filter((each) => {
  const { left, right, width, height } = each.getBoundingClientRect();
  const scrolls = innerWidth > 700 && each.closest(".table");
  return width && (((left < 0 || right > innerWidth) && !scrolls) || (width < 60 && height > 45));
}).map((each) => each.outerHTML)"""
_ARRIVAL = """(link) => ({
  promise: link.href === location.href || new Promise((done) => addEventListener("hashchange", () => done())),
})"""


class Console:
    """A browser's page, with the steps that every test takes. `page` is Playwright's."""

    def __init__(self, page):
        self.page, self.origins = page, ["blob:"]
        self.dialog, self.main = page.get_by_role("dialog").last, page.get_by_role("main")

    def sign_in(self, api, address=""):
        self.origins.append(api.server.url)
        self.page.goto(f"{api.server.url}/#{address}")
        self.page.get_by_label("API key").fill(api.key)
        self.button("Sign in").click()
        expect(self.page.get_by_role("navigation", name="Sections")).to_be_visible()

    def button(self, name, within=None):
        return (within or self.page).get_by_role("button", name=name, exact=True)

    def link(self, name):
        return self.page.get_by_role("link", name=name, exact=True)

    def follow(self, name):
        """Click a link, and wait for its view. Until `hashchange`, a step would act on the view before it."""
        arrival = self.link(name).evaluate_handle(_ARRIVAL)
        self.link(name).click()
        arrival.evaluate("({ promise }) => promise")

    def row(self, text):
        return self.page.locator("tbody tr").filter(has_text=text)

    def fill(self, fields, within=None):
        for label, value in fields.items():
            (within or self.dialog).get_by_label(label, exact=True).fill(str(value))

    def submit(self, button, fields=None):
        """Fill in the open dialog, submit it, and wait for it to close."""
        self.fill(fields or {})
        title = self.dialog.get_by_role("heading").text_content()
        self.button(button, self.dialog).click()
        expect(self.page.get_by_role("dialog", name=title, exact=True)).to_be_hidden()

    def delete(self, name):
        self.button(f"Delete {name}").click()
        self.submit("Delete")

    def check(self, name):
        """Check the view as it is in the light theme, and at the other width in the dark one."""
        page, own = self.page, self.page.viewport_size
        expect(page.get_by_text("Loading…")).to_have_count(0)
        if not page.evaluate("'axe' in window"):
            page.evaluate(_AXE.read_text() + ";0")
        for theme, size in (("dark", PHONE if own == DESKTOP else DESKTOP), ("light", own)):
            page.set_viewport_size(size)
            page.emulate_media(color_scheme=theme)
            if directory := os.environ.get("SCREENSHOTS"):
                page.screenshot(path=Path(directory, f"{name}-{size['width']}-{theme}.png"))
            assert page.evaluate(_SERIOUS_FAULTS) == []
            assert page.evaluate(_CRAMPED) == []
            assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]


@contextmanager
def console(size=DESKTOP, **options):
    """Afterwards, check that no script failed, and that nothing was loaded from elsewhere or refused by the policy."""
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_OFFLINE)
        page, faults = browser.new_context(viewport=size, locale="en-GB", **options).new_page(), []
        page.set_default_timeout(60_000)
        opened = Console(page)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda request: request.url.startswith(tuple(opened.origins)) or faults.append(request.url))
        yield opened
        browser.close()
    assert faults == []
