"""What the console does with odd addresses, late answers and forms that cover only a part of their subject."""

import pytest
from playwright.sync_api import expect

from tests import support

pytestmark = [pytest.mark.slow, pytest.mark.thorough]


@pytest.fixture
def own_server(new_server):
    return new_server(backend="process", allow_weak_isolation=True)


def test_nothing_is_lost_or_shown_to_the_wrong_key(own_server, console):
    page, first, second = console.page, own_server.tenant(), own_server.tenant()
    first.ok("PUT", "/pools/@python", {"size": 1, "backend": "process", "max_processes": 77})
    console.sign_in(first, "/pools")
    console.button("Change").click()
    expect(page.get_by_label("Backend")).to_have_value("process")
    console.submit("Save", {"Memory in MiB": 300})
    expected = {"backend": "process", "max_processes": 77, "memory_mib": 300}
    assert expected.items() <= first.ok("GET", "/pools")[0]["options"].items()
    first.ok("DELETE", "/pools/@python")

    console.follow("Sandboxes")
    page.get_by_label("Search").fill("box")
    console.button("New sandbox").click()
    assert page.evaluate("location.hash") == "#/sandboxes?search=box"
    page.get_by_text("More options").click()
    console.fill({"Lifetime in minutes": -1})
    page.get_by_text("More options").click()
    console.button("Create").click()
    expect(page.get_by_label("Lifetime in minutes")).to_be_visible()
    console.submit("Create", {"Name": "box", "Denied hosts": "bad.test", "Lifetime in minutes": ""})
    assert "bad.test" in first.ok("GET", "/sandboxes/box")["network"]["deny"]

    def visit(address):
        page.goto(f"{own_server.url}/#{address}")

    visit("/sandboxes/box%2Fports")
    expect(page.get_by_role("alert")).to_contain_text("This page cannot be shown")
    visit(f"/sandboxes/{'a' * 5000}")
    expect(page.get_by_role("alert")).to_have_text("This address is too long.")
    visit("/sandboxes?search=a=b?")
    expect(search := page.get_by_label("Search")).to_have_value("a=b?")
    visit("/sandboxes?search=box")
    search.focus()
    page.go_back()
    expect(search).to_have_value("a=b?")

    held = []
    page.route("**/api/v1/keys", lambda route: held.append(route))
    console.follow("Keys")
    console.button("New key").click()
    console.button("Create").click()
    support.wait_until(lambda: page.evaluate("1") and held)
    console.submit("Cancel")
    expect(page.locator("#notices")).to_contain_text("already sent")
    console.button("Sign out").click()
    console.sign_in(second, "/keys")
    with page.expect_response("**/api/v1/keys"):
        held[0].continue_()
    second.ok("POST", "/keys", {"name": "later"})
    expect(console.row("later")).to_be_visible()
    expect(page.get_by_role("dialog")).to_have_count(0)
