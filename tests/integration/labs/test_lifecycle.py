"""A lab's states. The first test here that needs `small` ready starts it cold, and the rest are forks."""

import os
import signal
import time
import zipfile

import pytest

import fumehood
from tests import support
from tests.helpers import lab_recipes, servers
from tests.helpers.lab_recipes import check_nothing_is_held, wait_for_state
from tests.integration.labs.test_access import fetch

pytestmark = pytest.mark.slow


def states(api, lab):
    return [
        each["event"][4:] for each in reversed(api.ok("GET", "/audit", sandbox=lab.id)) if each["event"][:4] == "lab."
    ]


@pytest.mark.thorough
def test_a_down_during_provisioning_leaves_nothing_and_the_next_lab_takes_over(server, alice, tenant):
    first = alice.labs.up("small", variables={"ROLE": "teacher"}, wait=False)
    support.wait_until(lambda: server.run_dirs() and first.status().step)
    with pytest.raises(fumehood.StillRunning):
        first.wait(0.01)
    assert (
        "not ready"
        in alice.refused(409, "POST", f"/labs/{first.id}/exec", {"service": "web", "command": "true"})["cause"]
    )
    assert first.down().state == "ended"
    assert states(alice, first) == ["requested", "provisioning", "ending", "ended"]
    check_nothing_is_held(alice)

    # One makes the shared snapshot while the other waits for it, and is ended with its containers half up.
    bob, builder = tenant(), alice.labs.up("small", wait=False)
    support.wait_until(lambda: builder.status().step)
    second = bob.labs.up("small", wait=False)
    for _ in range(800):
        if "Loading" in (logs := builder.logs()) or builder.status().state not in ("requested", "provisioning"):
            break
        time.sleep(0.5)
    assert "Loading" in logs or builder.status().state == "ready", f"{logs}\n{second.logs()}"
    assert builder.down().state == "ended"
    with second:
        assert second.wait().state == "ready"
    check_nothing_is_held(alice)


def test_each_lab_is_a_separate_fork_and_reset_discards_its_changes(alice, tenant):
    bob = tenant()
    with (
        alice.labs.up("small", name="mine", intent="practice") as hers,
        bob.labs.up("small", variables={"LEARNER": "b"}) as his,
    ):
        flags = [each.status().outputs["FLAG"] for each in (hers, his)]
        assert (his.status().forked, his.status().variables) == (True, {"ROLE": "guest", "LEARNER": "b"})
        assert flags[0] != flags[1] and flags[0] not in str(alice.ok("GET", "/audit", limit=1000))

        # Both have the same names and addresses, and each finds only its own there. Neither has a way out.
        for lab, flag in zip((hers, his), flags, strict=True):
            assert lab.exec("shell", "wget -q -O- http://web/flag").stdout == f"{flag}\n"
        assert hers.exec("shell", "touch /tmp/work; ls /tmp").stdout == "work\n"
        assert his.exec("shell", "ls /tmp").stdout == ""
        assert not alice.server.record(hers.id)["card"]
        assert [each.id for each in bob.labs.list(ended=True)] == [his.id]
        assert alice.ok("GET", "/sandboxes")["sandboxes"] == []
        alice.refused(404, "POST", f"/sandboxes/{hers.id}/exec", {"command": "true"})

        before, after = hers.status(), alice.labs.get("mine").reset()
        assert (after.expires, after.intent) == (before.expires, "practice") and after.outputs != before.outputs
        assert hers.exec("shell", "ls /tmp; wget -q -O- http://web/flag").stdout == f"{after.outputs['FLAG']}\n"
    assert states(alice, hers) == ["requested", *["provisioning", "ready"] * 2, "ending", "ended"]
    check_nothing_is_held(alice)


def test_a_step_that_fails_keeps_its_reason_and_its_logs(alice):
    with pytest.raises(fumehood.LabFailed, match=r"personalizing web failed with 3:\s+no such learner"):
        alice.labs.up("small", name="a", variables={"LEARNER": "broken"})
    assert (lab := alice.labs.get("a")).status().state == "failed"
    assert "lab-shell-1 | started as guest" in lab.logs() and "Personalizing web" in lab.logs()
    assert "Personalizing" not in lab.logs("shell")
    check_nothing_is_held(alice)
    alice.refused(409, "POST", "/labs/a/reset")
    assert lab.down().state == "failed"


@pytest.mark.thorough
def test_a_service_that_crashes_fails_the_lab(server, tmp_path):
    compose = "services:\n  app: {image: base, command: [sh, -c, 'echo no database; exit 7']}"
    with server.admin.connect() as remote:
        recipe = (labs := remote.Labs()).add(
            lab_recipes.recipe(tmp_path, compose, 'memory_mib = "768M"\n[expose]\napp = {port = 80}')
        )
        with pytest.raises(fumehood.LabFailed, match=r"the service app failed: Exited \(7\)"):
            labs.up(recipe, name="crashing")
        assert "no database" in labs.get("crashing").logs("app")
        labs.get("crashing").down(purge=True)
        labs.remove(recipe.name)
    check_nothing_is_held(server.admin)
    assert list(server.home.glob("evidence/*")) == []


def test_a_killed_vm_fails_its_lab_and_the_hosts_evidence_stays(server, alice, tmp_path):
    lab = alice.labs.up("small")
    os.kill(server.processes(lab.id)[1], signal.SIGKILL)
    assert wait_for_state(alice, lab, "failed", "ended")["reason"].startswith("its machine died")
    assert lab.status().state == "failed"
    check_nothing_is_held(alice)
    assert list(lab.evidence(tmp_path / "e.zip").missing) == ["guest/"]
    with zipfile.ZipFile(tmp_path / "e.zip") as archive:
        assert b"its machine died" in archive.read("host/events.log")
    assert 'fumehood_lab_evidence_total{outcome="partial"} 0' not in server.admin.get(f"{server.url}/metrics").text


def test_quotas_and_expiry(tenant):
    api = tenant(sandboxes=1)
    assert (
        "no variable 'ROLL'"
        in api.refused(400, "POST", "/labs", {"recipe": "small", "variables": {"ROLL": ""}})["cause"]
    )
    api.refused(413, "POST", "/labs", {"recipe": "small", "lifetime": 3601})
    api.refused(403, "POST", "/labs", {"recipe": "small", "unsafe_emulated": True})
    tenant(memory_mib=512).refused(429, "POST", "/labs", {"recipe": "small"})
    lab = api.labs.up("small", lifetime=1, wait=False)
    api.refused(429, "POST", "/labs", {"recipe": "small"})
    api.refused(429, "POST", "/sandboxes")
    assert wait_for_state(api, lab, "ended", "failed")["reason"] == "it passed its lifetime"
    assert [each["missing"] for each in api.ok("GET", f"/labs/{lab.id}/evidence")] == [{}]
    check_nothing_is_held(api)


@pytest.mark.thorough
def test_labs_survive_a_server_that_is_killed(server, alice):
    ready, ending = alice.labs.up("small"), alice.labs.up("small")
    ready.exec("shell", "touch /tmp/work")
    flag, starting = ready.status().outputs, alice.labs.up("small", wait=False)
    key = alice.ok("POST", "/keys")
    revoked = servers.Api(server, key["key"]).ok("POST", f"/labs/{ready.id}/links", {"expose": "web"})["url"]
    kept = ready.open("web").url
    alice.ok("DELETE", f"/keys/{key['id']}")
    alice.ok("DELETE", f"/labs/{ending.id}")
    server.stop(signal.SIGKILL)
    server.start()
    assert (fetch(kept).text, fetch(revoked).status_code) == ("hello\n", 404)
    with alice.connect() as remote:
        ready, ending, starting = (remote.Labs().get(each.id) for each in (ready, ending, starting))
        assert (ready.exec("shell", "ls /tmp").stdout, ready.status().outputs) == ("work\n", flag)
        assert starting.wait().forked and ending.down().state == "ended"
        assert alice.ok("GET", "/usage")["in_use"]["sandboxes"] == 2
        assert ready.reset().outputs != flag
        ready.down(), starting.down()
    check_nothing_is_held(alice)


def test_with_no_vm_a_lab_fails_and_says_why(server, alice):
    defaults = server.settings
    server.stop()
    server.settings = defaults | {"unsafe_emulated_labs": False, "qemu": "/nonexistent", "firecracker": "/nonexistent"}
    try:
        server.start()
        with pytest.raises(fumehood.LabFailed, match=r"(?s)a lab needs a virtual machine.*unsafe_emulated_labs"):
            alice.labs.up("small")
        check_nothing_is_held(alice)
    finally:
        server.stop()
        server.settings = defaults
        server.start()
