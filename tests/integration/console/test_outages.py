"""What the console says when the server stops or refuses, and what it costs a tenant."""

import re

import pytest
from playwright.sync_api import expect

from tests import support

pytestmark = pytest.mark.slow


@pytest.fixture
def own_server(new_server):
    return new_server()


def test_a_restart_loses_neither_the_page_nor_what_it_shows(own_server, console):
    page, admin = console.page, own_server.admin
    sandbox = admin.create(network={"allow": ["a.test"]})
    admin.exec(sandbox, "curl -s http://refused.test/")
    # On a busy host, gVisor's own clock counts more CPU time than the host does.
    pid = admin.ok("POST", f"{sandbox}/processes", {"command": "while :; do :; done"})["pid"]
    support.wait_until(lambda: admin.ok("GET", sandbox)["cpu_time"] >= 1)
    admin.ok("POST", f"{sandbox}/processes/{pid}/signal")
    console.sign_in(admin, sandbox)
    total = page.locator("dl > div").filter(has_text="Total CPU time").locator("dd")
    expect(total).to_have_text(re.compile(r"^[1-9]"))

    own_server.stop()
    expect(banner := console.main.get_by_role("alert")).to_contain_text("Cannot reach the server")
    console.button("Pause").click()
    expect(notice := page.locator("#notices")).to_contain_text("Cannot reach the server")
    console.check("outage")
    own_server.start()
    console.button("Try again", notice).click()
    expect(banner).to_be_hidden()
    expect(console.main).to_contain_text("paused")
    expect(total).to_have_text(re.compile(r"^[1-9]"))

    admin.ok("POST", f"{sandbox}/resume")
    admin.ok("POST", f"{sandbox}/extend", {"lifetime": 0.01})
    expect(console.main).to_contain_text("Closed")
    expect(total).to_have_text(re.compile(r"^[1-9]"))
    expect(page.get_by_role("group", name="Memory on the host")).to_be_hidden()
    console.follow("Egress")
    expect(console.row("refused.test")).to_contain_text("refused")


def test_an_open_page_uses_none_of_the_request_rate(server, alice, console):
    def requests():
        return sum(day["requests"] for day in server.admin.ok("GET", f"/tenants/{alice.name}")["days"])

    console.sign_in(alice, alice.create(name="watched"))
    expect(line := console.page.get_by_role("img", name="CPU").locator(".line")).to_be_attached()
    before = requests()
    for _ in range(2):
        expect(line).not_to_have_attribute("points", line.get_attribute("points"))
    console.follow("Sandboxes")
    expect(console.row("watched")).to_be_visible()
    assert requests() == before


def test_a_used_up_rate_is_no_reason_to_sign_out(server, console):
    tenant = server.tenant()
    console.sign_in(tenant, "/keys")
    expect(console.row("this one")).to_be_visible()
    server.admin.ok("PATCH", f"/tenants/{tenant.name}/quotas", {"requests_per_minute": 0})
    console.page.reload()
    expect(console.page.get_by_role("alert")).to_contain_text(re.compile("Cannot reach the server.*requests a minute"))
    server.admin.ok("PATCH", f"/tenants/{tenant.name}/quotas", {"requests_per_minute": None})
    console.button("Try again").click()
    expect(console.row("this one")).to_be_visible()
