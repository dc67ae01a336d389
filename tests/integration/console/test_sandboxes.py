"""The list of sandboxes, and a sandbox's page."""

import re

import pytest
from playwright.sync_api import expect

from tests import support
from tests.helpers import browser
from tests.helpers.browser import MARKUP

pytestmark = pytest.mark.slow


def test_a_sandbox_is_created_once_with_its_network_and_managed(alice, console):
    page = console.page
    alice.ok("PUT", "/secrets/token", {"env": "TOKEN", "value": "a stored value", "hosts": ["a.test"]})
    console.sign_in(alice)
    console.button("New sandbox").click()
    console.fill({"Name": "my box", "Allowed hosts": "a.test\nb.test:443", "Memory in MiB": 192})
    page.get_by_label("the secret token").check()
    page.get_by_text("More options").click()
    console.fill({"Labels": f"note={MARKUP}"})
    console.button("Create").click()
    expect(problem := console.dialog.get_by_role("alert")).to_contain_text("my-box")
    assert not re.search(r"[\[^$]", problem.text_content())
    console.check("new-sandbox")
    console.fill({"Name": "box"})
    console.button("Create").dblclick()

    expect(page.get_by_role("heading", name="box", exact=True)).to_be_visible()
    (created,) = alice.ok("GET", "/sandboxes")["sandboxes"]
    assert (created["memory_mib"], created["labels"]) == (192, {"note": MARKUP})
    expect(console.main).to_contain_text(MARKUP)
    console.button("Publish a port").click()
    console.submit("Publish", {"Port": 8000})
    expect(console.row("8000")).to_contain_text(".localhost")
    console.check("sandbox")

    console.follow("Egress")
    expect(console.main).to_contain_text("TOKEN for a.test")
    console.button("Change the rules").click()
    expect(page.get_by_label("the secret token")).to_be_checked()
    console.submit("Save", {"Denied hosts": "bad.a.test"})
    expect(console.main).to_contain_text("bad.a.test")
    network = alice.ok("GET", "/sandboxes/box")["network"]
    assert (network["allow"], network["deny"], len(network["secrets"])) == (["a.test", "b.test:443"], ["bad.a.test"], 1)

    console.button("Extend").click()
    console.submit("Set")
    assert alice.ok("GET", "/sandboxes/box")["expires"]
    console.delete("box")
    expect(console.main).to_contain_text("There is no sandbox yet.")


def test_the_shell_outlives_other_tabs_a_fork_and_a_reload(alice, console):
    page, sandbox = console.page, alice.create(name="box")
    console.sign_in(alice, f"{sandbox}/terminal")
    expect(screen := page.locator(".xterm-rows")).to_contain_text("/workspace#")
    page.keyboard.type("nohup sleep 1000 >/dev/null 2>&1 & echo $((6 * 7000))\n")
    expect(screen).to_contain_text("42000")
    console.check("terminal")

    for _ in range(5):  # The server's log is checked for errors afterwards.
        console.follow("Files")
        console.follow("Terminal")
    console.button("Fork").click()
    expect(page).not_to_have_url(re.compile(sandbox))
    page.go_back()
    page.reload()
    expect(screen).to_contain_text("42000")
    page.keyboard.type("clear; jobs\n")
    expect(screen).to_contain_text("Running")

    page.keyboard.type("echo /works\t\n")  # The shell gets Tab, unless it follows Escape.
    expect(screen).to_contain_text("echo /workspace/")
    page.keyboard.press("Escape")
    page.keyboard.press("Shift+Tab")
    expect(console.link("Audit")).to_be_focused()


def test_files(alice, console):
    page, sandbox = console.page, alice.create()
    script = f"open({MARKUP!r}, 'w').write({MARKUP!r}); open(b'caf\\xe9', 'w').write('Latin-1')"
    alice.ok(
        "POST", f"{sandbox}/exec", {"command": ["python3", "-c", f"{script}; open('é.txt', 'w').write('o' * 1023)"]}
    )
    console.sign_in(alice, f"{sandbox}/files")
    expect(console.row("é.txt")).to_contain_text("1,023 B")
    console.check("files")

    def upload():
        with page.expect_file_chooser() as chooser:
            console.button("Upload").click()
        chooser.value.set_files({"name": "é.txt", "mimeType": "text/plain", "buffer": b"sent"})
        expect(console.dialog).to_contain_text("already exists")

    held = []
    page.route(re.compile(r"/files\?"), lambda route: held.append(route))
    upload()
    console.submit("Cancel")
    upload()
    assert held == []
    console.submit("Replace")
    expect(page.get_by_role("progressbar", name="Uploading é.txt")).to_be_visible()
    support.wait_until(lambda: page.evaluate("1") and held)
    held[0].continue_()
    page.unroute_all()
    expect(console.row("é.txt")).to_contain_text("4 B")

    console.follow(MARKUP)
    expect(page.locator("pre")).to_have_text(MARKUP)
    with page.expect_download() as download:
        console.button("Download").click()
    assert download.value.path().read_text() == MARKUP
    page.go_back()
    console.row("caf").get_by_role("link").click()
    page.reload()
    expect(page.locator("pre")).to_have_text("Latin-1")
    console.follow("workspace")
    console.row("caf").get_by_role("button", name="Delete").click()
    console.submit("Delete")
    console.button("New directory").click()
    console.submit("Create", {"Name": "kept"})
    console.button("Rename", console.row("é.txt")).click()
    console.submit("Rename", {"New name or path": "kept/a"})
    assert alice.exec(sandbox, "cat kept/a; ls | wc -l")["stdout"] == "sent2\n"

    console.follow("Audit")
    page.get_by_label("Search").fill("é.txt")
    expect(console.row("PUT")).to_contain_text("é.txt")


def test_looking_at_a_paused_sandbox_does_not_wake_it(alice, console):
    sandbox = alice.create(wake=True)
    alice.exec(sandbox, "touch here")
    alice.ok("POST", f"{sandbox}/pause")
    console.sign_in(alice, sandbox)
    expect(console.main).to_contain_text("Total CPU time")
    for tab, text in {"Egress": "no connection", "Terminal": "is paused", "Files": "is paused"}.items():
        console.follow(tab)
        expect(console.link(tab)).to_have_attribute("aria-current", "page")
        expect(console.main).to_contain_text(text)
    assert alice.status(sandbox) == "paused"
    console.button("Resume").last.click()
    expect(console.link("here")).to_be_visible()


def test_a_waiting_connection_is_answered(alice, console):
    sandbox = alice.create(name="asker", network={"ask": True})
    console.sign_in(alice, f"{sandbox}/egress")
    expect(console.main).to_contain_text("They wait for an answer here.")
    alice.ok("POST", f"{sandbox}/processes", {"command": "curl -s http://a-long-name-of-some-host.example.test/"})
    expect(question := console.page.get_by_role("group", name="example.test:80")).to_contain_text("asker is waiting")
    console.button("Refuse", question).click()
    expect(console.row("example.test:80")).to_contain_text("refused")
    expect(question).to_be_hidden()
    console.check("egress")


def test_a_list_keeps_its_place_while_it_changes(alice, console):
    page = console.page
    for name in ("first", "second"):
        alice.create(name=name, labels={"team": "x" * 60, "other": "y" * 60})
    console.sign_in(alice)
    expect(names := page.locator("tbody a")).to_have_text(["second", "first"])
    console.check("sandboxes")
    page.set_viewport_size({"width": 800, "height": 800})
    console.link("first").focus()
    (table := page.get_by_role("region", name="Sandboxes")).evaluate("element => element.scrollTo(40, 0)")
    alice.create(name="third")
    alice.ok("POST", "/sandboxes/first/pause")
    expect(console.row("first")).to_contain_text("paused")
    expect(names).to_have_count(3)
    expect(console.link("first")).to_be_focused()
    assert table.evaluate("element => element.scrollLeft") == 40

    console.follow("Name")
    page.get_by_label("Search").fill("TEAM=x")
    expect(names).to_have_text(["first", "second"])
    page.get_by_label("Status").select_option("running")
    page.reload()
    expect(names).to_have_text(["second"])
    expect(page.get_by_label("Search")).to_have_value("TEAM=x")
    page.go_back()
    expect(names).to_have_text(["first", "second"])


def test_a_page_from_a_sandbox_cannot_get_at_the_key(alice, console):
    page, sandbox = console.page, alice.create()
    alice.ok("POST", f"{sandbox}/processes", {"command": ["python3", "-m", "http.server", "8000"]})
    console.origins.append(url := alice.ok("POST", f"{sandbox}/ports", {"port": 8000})["url"])
    console.sign_in(alice)
    assert page.evaluate("sessionStorage.length") == 1
    support.wait_until(lambda: page.goto(url).ok)
    assert page.evaluate("sessionStorage.length + document.cookie.length") == 0


@pytest.mark.thorough
def test_a_backend_that_cannot_pause_has_no_pause_button(new_server):
    admin = new_server(backend="process").admin
    sandbox = admin.create()
    with browser.console(browser.DESKTOP) as console:
        console.sign_in(admin, sandbox)
        expect(console.button("Fork")).to_be_visible()
        expect(console.button("Pause")).to_have_count(0)
