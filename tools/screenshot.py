"""Writes docs/console.png from a real server with a few sandboxes. Run it as `python -m tools.screenshot`."""

from playwright.sync_api import expect

from fumehood import config
from tests import support
from tests.helpers import browser, servers

SANDBOXES = {
    "notebook": {"labels": {"team": "research"}, "memory_mib": 1024},
    "grader-1": {"labels": {"course": "algorithms"}},
    "grader-2": {"labels": {"course": "algorithms"}},
    "coding-agent": {"labels": {"repository": "website"}, "memory_mib": 2048, "network": {"ask": True}},
}


def fill(server):
    server.admin.ok("POST", "/tenants", {"name": "evals", "quotas": {"cpu_seconds_per_day": 3600}})
    key = server.admin.ok("POST", "/tenants/evals/keys", {"scopes": ["read", "run", "store", "keys"]})["key"]
    tenant = servers.Api(server, key)
    for name, options in SANDBOXES.items():
        tenant.create(name=name, **options)
    tenant.ok("POST", "/sandboxes/notebook/pause")
    # It is never answered, so nothing is sent.
    tenant.ok("POST", "/sandboxes/coding-agent/processes", {"command": "curl https://api.example.com/"})
    return tenant


def main():
    with servers.temporary_store(config.load().host.home) as store:
        server = servers.Server(store, tenant_allow="api.example.com")
        with servers.running(server):
            tenant = fill(server)
            with browser.console({"width": 1200, "height": 640}) as console:
                console.sign_in(tenant)
                for text in ("is waiting to connect", "paused", "4 of 20"):
                    expect(console.main).to_contain_text(text)
                console.page.screenshot(path=support.CHECKOUT / "docs/console.png")


if __name__ == "__main__":
    main()
