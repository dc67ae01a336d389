"""Keys, tenants and the audit log."""

import json
import re
import time

import pytest
from playwright.sync_api import expect

from tests import support
from tests.helpers import servers

pytestmark = pytest.mark.slow


def test_a_double_click_makes_one_key_and_a_key_sees_only_what_it_may_use(server, console):
    page, tenant = console.page, server.tenant()
    sandbox = tenant.create(name="box")
    console.sign_in(tenant, "/keys")
    console.button("New key").dblclick()
    console.fill({"Name": "viewer"})
    for scope in ("run:", "store:"):
        page.get_by_label(scope).uncheck()
    page.get_by_label("Expires").select_option("In one day")
    console.button("Create").dblclick()
    viewer = servers.Api(server, page.get_by_label("Secret", exact=True).input_value())
    console.check("new-key")
    (made,) = (each for each in tenant.ok("GET", "/keys") if each["id"] != tenant.ok("GET", "/me")["key"])
    assert (made["id"], made["scopes"]) == (viewer.ok("GET", "/me")["key"], ["read"])
    assert made["expires"] == pytest.approx(time.time() + 86400, abs=3600)
    console.submit("Done")
    expect(console.row("viewer")).to_contain_text("valid")
    console.check("keys")

    console.button("Sign out").click()
    page.get_by_label("API key").fill("wrong")
    console.button("Sign in").click()
    expect(page.get_by_role("alert")).to_contain_text("The key is not known")
    console.check("sign-in")
    console.sign_in(viewer, sandbox)
    expect(page.get_by_role("navigation", name="Tabs").get_by_role("link")).to_have_text(
        ["Overview", "Egress", "Audit"]
    )
    expect(console.main.get_by_role("button")).to_have_count(0)
    sections = page.get_by_role("navigation", name="Sections").get_by_role("link").all_text_contents()
    assert not {"Run code", "Keys", "Tenants", "Host"} & set(sections)
    for section in (each for each in sections if each != "Audit log"):
        console.follow(section)
        expect(page).to_have_title(re.compile(section))
        expect(page.get_by_text("Loading…")).to_have_count(0)
        expect(console.main.locator("button, [role=alert]")).to_have_count(0)

    tenant.ok("DELETE", f"/keys/{made['id']}")
    expect(page.get_by_role("alert")).to_contain_text("You were signed out. The key was revoked.")


def test_a_key_that_has_expired_says_so(alice, console):
    brief = alice.ok("POST", "/keys", {"expires_in": 0.5})
    console.sign_in(alice)
    expect(console.main).to_contain_text("There is no sandbox yet.")  # The page stores its key until it has connected.
    support.wait_until(lambda: time.time() > brief["expires"])
    console.page.evaluate("key => sessionStorage.setItem('fumehood.key', key)", brief["key"])
    console.page.reload()
    expect(console.page.get_by_role("alert")).to_contain_text("The key has expired")
    assert console.page.evaluate("sessionStorage.length") == 0


def test_an_admin_manages_tenants(server, console):
    page, admin = console.page, server.admin
    console.sign_in(admin, "/tenants")
    console.button("New tenant").click()
    console.submit("Create", {"Name": "evals"})
    console.button("Change quotas").click()
    console.submit("Save", {"Sandboxes": 3, "Stored MiB": 512, "Requests a minute": ""})
    quotas = admin.ok("GET", "/tenants/evals")["quotas"]
    assert (quotas["sandboxes"], quotas["stored_bytes"], quotas["requests_per_minute"]) == (3, 512 << 20, None)
    console.button("New key").click()
    console.submit("Create", {"Name": "ci"})
    tenant = servers.Api(server, page.get_by_label("Secret", exact=True).input_value())
    console.submit("Done")
    tenant.create()
    expect(page.get_by_role("group", name="Sandboxes")).to_contain_text("1 of 3")
    console.check("tenant")
    console.button("Revoke ci").click()
    expect(console.dialog).not_to_contain_text("last admin key")
    console.submit("Revoke")
    tenant.refused(401, "GET", "/me")

    console.follow("Tenants")
    expect(console.row("evals")).to_contain_text("1 of 3")
    console.check("tenants")
    console.follow("evals")
    console.delete("evals")
    admin.refused(404, "GET", "/tenants/evals")

    console.follow("Keys")
    console.row("this one").get_by_role("button", name="Revoke").click()
    expect(console.dialog).to_contain_text(re.compile("last admin key.*fumehood tenant key default --scope admin"))
    console.submit("Cancel")
    console.follow("Usage")
    expect(page.get_by_role("region", name="Usage by day")).to_be_visible()
    console.check("usage")
    console.follow("Host")
    expect(console.row("gvisor").first).to_contain_text("ok")
    console.check("host")


def test_long_lists_and_the_audit_log_are_searched_paged_and_exported(server, console):
    page, tenant = console.page, server.tenant()
    tenant.exec(tenant.create(name="needle"), "echo hay")
    for number in range(55):
        tenant.ok("PUT", f"/secrets/s{number:02}", {"env": "A", "value": "a value", "hosts": ["a.test"]})
    console.sign_in(tenant, "/secrets")
    expect(rows := page.locator("tbody tr")).to_have_count(50)
    console.follow("Next")
    page.reload()
    expect(console.main).to_contain_text("51 to 55 of 55")
    expect(rows.first).to_contain_text("s50")

    console.follow("Audit log")
    expect(rows.first).to_contain_text("/secrets/s54")
    console.follow("Older")
    expect(rows.first).to_contain_text("/secrets/s04")
    page.get_by_label("Search").fill("NEEDLE")
    expect(console.row("/secrets/")).to_have_count(0)
    expect(console.row("echo hay")).to_contain_text("needle")
    console.check("audit")
    with page.expect_download() as download:
        console.button("Export").click()
    exported = [json.loads(line) for line in download.value.path().read_text().splitlines()]
    assert (len(exported), {each["sandbox_name"] for each in exported}) == (rows.count(), {"needle"})
    console.row("echo hay").get_by_role("button").click()
    expect(console.dialog).to_contain_text('"event": "program.started"')
    console.submit("Close")
    page.get_by_label("Until").fill("2020-01-01T00:00")
    expect(console.main).to_contain_text("There is no such entry.")
