"""Ubuntu's own kernel and AppArmor profiles, with the restriction on user namespaces on."""

import json

import pytest

from tests.hosts import installed

pytestmark = pytest.mark.timeout(3600)

PRINT_42 = "fumehood run --timeout none --json --backend {} -c 'print(6 * 7)'"


def test_setup_allows_namespaces_for_one_user_and_one_program(ubuntu):
    code, refusal = ubuntu.attempt("fumehood run --backend process -- true")
    assert (code, "Run `fumehood setup`" in refusal, "sysctl" in refusal) == (125, True, False)

    assert "Ready. Sandboxes run on process" in ubuntu.run("FUMEHOOD_BACKEND=process fumehood setup --yes")
    # The host has a profile for this path, which would forbid reading the file.
    own_program = "cp /bin/cat /usr/bin/hostname && hostname /proc/self/attr/current"
    assert ubuntu.run(f"fumehood run --backend process -- sh -c '{own_program}'") == "fumehood (enforce)\n"

    assert ubuntu.run("cat /proc/sys/kernel/apparmor_restrict_unprivileged_userns") == "1\n"
    assert ubuntu.attempt("unshare --user --map-root-user --mount true")[0] != 0
    code, refusal = ubuntu.attempt("sudo -u nobody /usr/local/libexec/fumehood/bwrap-$(id -u) --version")
    assert (code != 0, "Permission denied" in refusal) == (True, True)


@pytest.mark.thorough
@pytest.mark.parametrize("backend", ["gvisor", "qemu", "firecracker"])
@pytest.mark.parametrize("user", ["dev", "root"])
def test_each_backend_runs_after_setup(ubuntu, user, backend):
    installed.set_up(ubuntu, user)
    ubuntu.run("sudo usermod -aG kvm dev")
    result = json.loads(ubuntu.run(f"sudo -iu {user} {PRINT_42.format(backend)} 2>/dev/null"))
    assert (result["stdout"], result["backend"]) == ("42\n", backend)


@pytest.mark.thorough
def test_doctor_notices_that_the_systems_bubblewrap_was_updated(ubuntu):
    installed.set_up(ubuntu, "dev")
    ubuntu.run("echo | sudo tee -a /usr/bin/bwrap")
    assert "bubblewrap or its profile is out of date" in ubuntu.run("fumehood doctor")
    installed.set_up(ubuntu, "dev")
    ubuntu.run("cmp /usr/bin/bwrap /usr/local/libexec/fumehood/bwrap-$(id -u)")
