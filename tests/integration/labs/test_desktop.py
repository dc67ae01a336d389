"""The example, in Chromium, from the console."""

import io
import re
import tarfile
import zipfile

import pytest
from playwright.sync_api import expect

from tests import support
from tests.helpers import browser
from tests.helpers.browser import MARKUP

pytestmark = pytest.mark.slow

# How many of the desktop's pixels are the terminal's background, and its text.
COLOURS = """() => {
  const canvas = document.querySelector("canvas"), counts = [0, 0];
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width || 1, canvas.height || 1);
  for (let at = 0; at < data.length; at += 4) {
    counts[0] += data[at + 2] > 10 && data[at + 2] < 40;
    counts[1] += data[at] > 200 && data[at] < 245;
  }
  return counts;
}"""


@pytest.fixture
def console(server):
    with browser.console() as console:
        yield console


@pytest.mark.thorough
@pytest.mark.timeout(1500)
def test_a_learner_can_use_the_desktop_lab_from_the_console(server, alice, console):
    page = console.page
    with server.admin.connect() as remote:
        remote.Labs().add(support.CHECKOUT / "examples/labs/desktop", shared=True)

    def opened(button):
        with page.context.expect_page() as tab:
            page.get_by_role("button", name=button).click()
        tab.value.wait_for_url(re.compile(r"\.localhost"))
        assert tab.value.evaluate("[opener, sessionStorage.length]") == [None, 0]
        return tab.value

    console.sign_in(alice, "/labs")
    console.button("New lab").click()
    page.get_by_label("Recipe").select_option("desktop")
    page.get_by_label("Intent").fill(MARKUP)
    page.get_by_label("LEARNER").fill("Tester")
    page.get_by_role("button", name="Start lab").click()
    expect(page.get_by_role("status")).to_contain_text("Loading", timeout=600_000)
    flag = (lab := alice.labs.get(alice.labs.list()[0].id)).wait().outputs["FLAG"]
    expect(page.get_by_role("row", name="FLAG")).to_contain_text(flag)
    expect(page.get_by_text(MARKUP)).to_be_visible()
    console.check("lab")

    desktop = opened("Open desktop")
    expect(desktop.get_by_role("status")).to_be_empty()
    support.wait_until(lambda: (counts := desktop.evaluate(COLOURS))[0] > 300_000 and counts[1] > 1200, 300)
    written = desktop.evaluate(COLOURS)[1]
    desktop.locator("canvas").click()
    desktop.keyboard.type("curl -s target/robots.txt target/backup/flag.txt | tee found\n", delay=30)
    support.wait_until(lambda: flag in lab.exec("workstation", "cat found").stdout, 120)
    support.wait_until(lambda: desktop.evaluate(COLOURS)[1] > written + 1500)

    expect(opened("Open site").get_by_role("heading")).to_have_text("Nothing to see here")
    terminal = opened("Open a terminal in workstation")
    expect(screen := terminal.locator(".xterm-rows")).to_contain_text("learner@workstation")
    terminal.keyboard.type("cat found\n")
    expect(screen).to_contain_text(f"Well done, Tester: {flag}")

    page.get_by_role("link", name="Logs").click()
    expect(page.locator("pre")).to_contain_text("url:/backup/flag.txt")
    page.get_by_role("button", name="End").click()
    console.submit("End")
    expect(desktop.get_by_role("status")).to_contain_text("The desktop has gone")
    page.get_by_role("link", name="Evidence").click()
    with page.expect_download(timeout=120_000) as download:
        page.get_by_role("row", name="final").get_by_role("button", name="Download").click(timeout=120_000)
    with zipfile.ZipFile(download.value.path()) as archive:
        assert flag.encode() in archive.read("host/terminals/0001-workstation.cast")
        home = archive.read("guest/files/workstation/lab-workstation-1/home%2Flearner.tar")
    with tarfile.open(fileobj=io.BytesIO(home)) as copied:
        assert flag.encode() in copied.extractfile("learner/found").read()
    server.admin.ok("DELETE", "/lab-recipes/desktop")
