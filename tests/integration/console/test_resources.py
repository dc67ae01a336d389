"""The pages for what a tenant stores, and for running code."""

import pytest
from playwright.sync_api import expect

from tests.helpers import oci
from tests.helpers.browser import MARKUP

pytestmark = pytest.mark.slow


def test_an_image_is_imported_built_with_a_live_log_and_run(server, console):
    page, tenant = console.page, server.tenant()
    console.sign_in(tenant, "/images")
    console.button("Import").click()
    page.get_by_label("Archive").set_input_files({"name": "a.tar", "mimeType": "a/b", "buffer": oci.busybox()})
    console.submit("Import", {"Name": "base"})
    console.follow("Build")
    console.fill({"Name": "team/app", "Dockerfile": "FROM base\nRUN echo $((6 * 7000)); sleep 999"}, console.main)
    console.button("Build").click()
    expect(page.get_by_role("log")).to_contain_text("42000")
    console.check("build")
    console.button("Stop").click()
    expect(page.get_by_role("alert")).to_have_text("You stopped it.")
    console.fill({"Dockerfile": "FROM base\nRUN echo é >/made"}, console.main)
    console.button("Build").click()
    expect(page.get_by_role("status")).to_have_text("The image team/app:latest is built.")

    console.follow("Run code")
    console.fill(
        {"Code": f"cat /made; echo '{MARKUP}'; exit 3", "Language": "shell", "Image": "team/app"}, console.main
    )
    console.button("Run").click()
    expect(page.get_by_role("status")).to_contain_text("It exited with 3")
    expect(page.get_by_role("log")).to_have_text(f"é\n{MARKUP}")
    console.check("run")

    console.follow("Images")
    expect(console.row("@python").get_by_role("button")).to_have_text(["Start"])
    console.check("images")
    console.delete("team/app:latest")
    tenant.refused(404, "GET", "/images/team/app")


def test_snapshots_volumes_and_private_networks(alice, console):
    page = console.page
    console.sign_in(alice)
    console.button("New sandbox").click()
    page.get_by_text("More options").click()
    console.submit("Create", {"Name": "box", "Volume": "notes"})
    alice.exec("/sandboxes/box", "touch /notes/a")
    console.delete("box")
    console.follow("Volumes")
    expect(console.row("notes")).to_be_visible()
    console.check("volumes")
    console.delete("notes")
    assert alice.ok("GET", "/volumes") == []

    alice.exec(sandbox := alice.create(name="source"), "touch before")
    console.follow("Sandboxes")
    console.follow("source")
    console.button("Snapshot").click()
    console.submit("Save", {"Name": "saved"})
    alice.exec(sandbox, "touch after")
    console.button("Roll back").click()
    console.submit("Roll back", {"Snapshot": "saved"})
    assert alice.exec(sandbox, "ls")["stdout"] == "before\n"
    console.follow("Snapshots")
    console.button("Start", console.row("saved")).click()
    console.submit("Create", {"Name": "copy"})
    assert alice.exec("/sandboxes/copy", "ls")["stdout"] == "before\n"
    page.go_back()
    expect(console.row("saved")).to_contain_text("Files and memory")
    console.check("snapshots")
    console.delete("saved")
    assert alice.ok("GET", "/snapshots") == []

    console.follow("Networks")
    console.button("New network").click()
    console.submit("Create", {"Name": "backstage"})
    member = alice.create(join=[{"network": "backstage", "aliases": ["db"]}]).rpartition("/")[2]
    console.button("Connect a sandbox").click()
    console.submit("Connect", {"Sandbox": member, "Aliases": "cache"})
    expect(console.row("backstage")).to_contain_text("cache")
    console.check("networks")
    console.button(f"Disconnect {member}").click()
    expect(console.row("cache")).to_be_hidden()
    console.delete("backstage")
    assert alice.ok("GET", "/networks") == []


def test_secrets_pools_capabilities_and_labs(alice, bob, console):
    page = console.page
    console.sign_in(alice, "/secrets")
    secret = {"Name": "token", "Variable": "TOKEN", "Value": "a stored value", "Hosts": "a.test, b.test"}
    console.button("New secret").click()
    console.submit("Save", secret)
    console.button("New secret").click()
    console.fill(secret | {"Variable": "OTHER"})
    console.button("Save").click()
    expect(console.dialog).to_contain_text("There is a secret with that name already.")
    console.submit("Cancel")
    assert alice.ok("GET", "/secrets") == [{"name": "token", "env": "TOKEN", "hosts": ["a.test", "b.test"]}]
    console.check("secrets")
    console.delete("token")

    console.follow("Pools")
    console.button("New pool").click()
    console.submit("Save", {"Sandboxes to keep ready": 1})
    expect(console.row("@python")).to_contain_text("1 of 1")
    console.check("pools")
    console.delete("the pool of @python")
    assert alice.ok("GET", "/pools") == alice.ok("GET", "/secrets") == []

    console.follow("Capabilities")
    console.button("New capability").click()
    console.submit("Add", {"Id": "next", "Entry point": "f", "Source": "def f(v): return v + 1"})
    console.fill({"Input": 2**62}, console.main)
    console.button("Call").click()
    expect(page.get_by_role("region", name="Output")).to_have_text(str(2**62 + 1))
    console.button("Share").click()
    console.submit("Share", {"Tenant": bob.name})
    expect(console.button(f"Stop sharing with {bob.name}")).to_be_visible()
    expect(console.row(alice.name)).to_be_visible()
    console.check("capability")

    console.button("Sign out").click()
    console.sign_in(bob, "/capabilities?shared=yes")
    console.follow("next")
    expect(console.button("Call")).to_be_visible()
    expect(console.main.get_by_role("button")).to_have_count(1)

    console.follow("Labs")  # tests/integration/labs/test_desktop.py has a whole lab.
    console.follow("Recipes")
    console.button("Add a recipe").click()
    page.get_by_label("Archive").set_input_files({"name": "a", "mimeType": "a/b", "buffer": oci.layer(oci.entry("a"))})
    console.fill({"Name": "empty"})
    console.button("Add").click()
    expect(console.dialog.get_by_role("alert")).to_contain_text("no compose.yaml")
    console.check("labs")
