"""The console, in Chromium. With SCREENSHOTS set to a directory, each page is saved there."""

import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests import support
from tests.helpers import servers

MARKUP = "<img src=x onerror=alert(1)>"
# It would otherwise call its makers, and the tests reach only loopback.
OFFLINE = ["--no-proxy-server", "--host-resolver-rules=MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture
def page(server):
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page, faults = browser.new_context(viewport={"width": 1280, "height": 900}, locale="en-GB").new_page(), []
        page.allowed = [server.url, "blob:"]
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on(
            "dialog", lambda dialog: dialog.accept() if dialog.type == "confirm" else faults.append(dialog.dismiss())
        )
        page.on("request", lambda request: request.url.startswith(tuple(page.allowed)) or faults.append(request.url))
        yield page
        browser.close()
    assert faults == []


def shoot(page, name):
    if directory := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(directory, f"{name}.png"))


def sign_in(page, key):
    page.get_by_label("API key").fill(key)
    page.get_by_role("button", name="Sign in").click()


@pytest.mark.slow
def test_a_tenant_can_use_every_page(server, page):
    tenant = server.tenant(sandboxes=10, memory_mib=4096, stored_bytes=5 << 30)
    busy = tenant.create(name="trainer", labels={"team": "evals", "note": MARKUP}, network={"allow": ["a.test"]})
    tenant.ok("POST", f"{busy}/processes", {"command": "while :; do timeout 1.5 yes > /dev/null; sleep 1.5; done"})
    tenant.ok(
        "POST",
        f"{busy}/exec",
        {
            "code": f"open({MARKUP!r}, 'w').write({MARKUP!r}); import urllib.request as r; r.urlopen('http://example.invalid')"
        },
    )
    tenant.ok("POST", f"{tenant.create(name='notebook')}/pause")

    page.goto(server.url)
    sign_in(page, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("the key is not known")
    shoot(page, "sign-in")
    sign_in(page, tenant.key)
    expect(page.get_by_role("row", name="notebook")).to_contain_text("paused")
    expect(page.get_by_role("row", name="trainer")).to_contain_text(MARKUP)

    page.get_by_role("link", name="trainer").click()
    expect(screen := page.locator(".xterm-rows")).to_contain_text("/workspace#")
    page.keyboard.type("python3 -c 'print(6 * 7000)'; stty size\n")
    expect(screen).to_contain_text("42000")
    expect(screen).to_contain_text(f"{screen.locator('> div').count()} 1")
    line = page.get_by_role("img", name="CPU").locator(".line")
    expect(line).to_have_attribute("points", re.compile(r"(\S+ ){8}"))
    expect(line).not_to_have_attribute("points", line.get_attribute("points"))
    shoot(page, "terminal")

    page.get_by_role("link", name="Files").click()
    page.get_by_label("Upload").set_input_files({"name": "é.txt", "mimeType": "text/plain", "buffer": b"sent"})
    expect(page.get_by_role("link", name="é.txt")).to_be_visible()
    assert tenant.exec(busy, "cat é.txt")["stdout"] == "sent"
    shoot(page, "files")
    page.get_by_role("link", name=MARKUP).click()
    expect(page.locator("pre")).to_have_text(MARKUP)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    assert download.value.path().read_text() == MARKUP

    page.get_by_role("link", name="Egress").click()
    expect(page.get_by_role("row", name="example.invalid")).to_contain_text("refused")
    shoot(page, "egress")
    page.get_by_role("link", name="Audit log").click()
    expect(page.get_by_role("row", name="timeout 1.5 yes")).to_contain_text("program.started")
    page.emulate_media(color_scheme="dark")
    shoot(page, "audit")

    page.get_by_role("link", name="Keys").click()
    page.get_by_label("Name").fill("ci")
    page.get_by_role("button", name="New key").click()
    made = servers.Api(server, page.locator(".fresh code").text_content())
    assert made.ok("GET", "/me")["scopes"] == ["read", "run", "store"]
    expect(row := page.get_by_role("row", name="ci ")).to_contain_text("valid")
    shoot(page, "keys")
    row.get_by_role("button", name="Revoke").click()
    expect(row).to_contain_text("revoked")
    made.refused(401, "GET", "/me")

    page.get_by_role("link", name="Sandboxes").click()
    expect(page.get_by_role("row", name="trainer").get_by_role("img")).to_be_visible()
    shoot(page, "sandboxes")
    page.get_by_label("Name").fill("fresh")
    page.get_by_role("button", name="New sandbox").click()
    page.get_by_role("button", name="Pause").click()
    expect(page.get_by_role("button", name="Resume")).to_be_visible()
    page.get_by_role("button", name="Delete").click()
    expect(page.get_by_role("heading", name="Sandboxes")).to_be_visible()
    tenant.refused(404, "GET", "/sandboxes/fresh")

    # A page from a sandbox, even in the same tab, cannot get at the key.
    tenant.ok("POST", f"{busy}/processes", {"command": ["python3", "-m", "http.server", "8000"]})
    url = tenant.ok("POST", f"{busy}/ports", {"port": 8000})["url"]
    assert page.evaluate("sessionStorage.length") == 1
    page.allowed.append(url)
    support.wait_until(lambda: page.goto(url).ok)
    assert page.evaluate("sessionStorage.length + document.cookie.length") == 0
