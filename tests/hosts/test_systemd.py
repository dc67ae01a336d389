"""The units in `deploy/` under a real systemd, installed as `docs/operations/production.md` says."""

import json
import shlex

import pytest

from tests.hosts import installed

pytestmark = pytest.mark.timeout(3600)

KEY = "the-admin-key-of-the-tests"
INSTALL = f"""
cd fumehood
sudo cp deploy/*.service /etc/systemd/system
sudo install -D -t /etc/systemd/system/fumehood-netd.service.d -m 644 deploy/netd-jailer.conf
echo FUMEHOOD_ADMIN_KEY={KEY} | sudo install -D -m 600 /dev/stdin /etc/fumehood/environment
sudo sysctl -q net.ipv4.ip_forward=1
sudo systemctl daemon-reload
"""
MAKE_A_NETWORK = """
import json, socket, uuid
with socket.socket(socket.AF_UNIX) as netd:
    netd.connect("/run/fumehood/netd.sock")
    netd.sendall(json.dumps({"op": "create", "id": str(uuid.uuid4())}).encode() + b"\\n")
    print(netd.makefile().readline())
"""


@pytest.fixture(scope="session")
def units(ubuntu):
    installed.set_up(ubuntu, "root")
    ubuntu.run(INSTALL)
    return ubuntu


@pytest.fixture
def host(units):
    yield units
    print(units.run("sudo journalctl --no-pager --lines 100 --unit 'fumehood*'"))  # Shown if the test failed.
    units.run("sudo systemctl stop fumehood fumehood-netd fumehood-sandboxes")


def api(host, method, path, body=None):
    curl = ["curl", "-sS", "--fail-with-body", "-X", method, "-H", f"Authorization: Bearer {KEY}"]
    curl += [*(["--json", json.dumps(body)] if body else []), f"http://127.0.0.1:8470/api/v1{path}"]
    return json.loads(host.run(shlex.join(curl)) or "null")


def start_server(host, settings):
    host.run("sudo tee /etc/fumehood/config.toml; sudo systemctl start fumehood", settings.encode())


def check_restart(host, units, **options):
    """Create a sandbox, and check that one of its processes lives through a restart. Return the sandbox's path."""
    sandbox = "/sandboxes/" + api(host, "POST", "/sandboxes", {"lifetime": 3600, **options})["id"]

    def execute(command):
        return api(host, "POST", f"{sandbox}/exec", {"command": command, "timeout": 600})

    before = execute("sleep 3600 >/dev/null 2>&1 & echo $! >pid")
    assert (before["exit_code"], set(before["unenforced"]) - {"file_owners"}) == (0, set())
    host.run(f"sudo systemctl restart {units}")
    assert execute("cat /proc/$(cat pid)/comm")["stdout"] == "sleep\n"
    return sandbox


@pytest.mark.thorough
@pytest.mark.parametrize("backend", ["process", "gvisor"])
def test_the_server_restarts_and_adopts_sandboxes_that_have_cgroups(host, backend):
    quota = {"process": 100_000, "gvisor": 150_000}[backend]  # gVisor's own kernel gets half a processor.
    start_server(host, f'backend = "{backend}"')
    sandbox = check_restart(host, "fumehood", cpus=1)
    cgroups = "/sys/fs/cgroup/fumehood.slice/fumehood-sandboxes.service"
    assert host.run(f"cat {cgroups}/fumehood-*/cpu.max") == f"{quota} 100000\n"
    assert host.run(f"cat {cgroups}/fumehood-*/cgroup.procs")
    api(host, "DELETE", f"{sandbox}?force=true")
    assert host.run(f"find {cgroups} -mindepth 1 -type d -printf '%f\\n'") == "main\n"
    host.run("sudo systemctl stop fumehood fumehood-sandboxes")
    assert host.run("systemctl show --value --property Result fumehood fumehood-sandboxes").split() == ["success"] * 2
    assert host.attempt("pgrep --list-full --uid fumehood") == (1, "")


def test_netd_makes_a_network(host):
    host.run("sudo systemctl start fumehood-netd")
    reply = json.loads(host.run("sudo -u fumehood python3 -IS", MAKE_A_NETWORK.encode()))
    assert (reply.get("cause"), "tap" in reply["fds"]) == (None, True)


@pytest.mark.thorough
@pytest.mark.parametrize("network", [None, {"mode": "routed", "allow": ["example.com"]}], ids=["none", "routed"])
def test_firecracker_under_netds_jailer_survives_a_restart_of_both_services(host, network):
    host.run("sudo systemctl start fumehood-netd")
    start_server(host, 'backend = "firecracker"\nisolation = "vm"\nnetd_jailer = true')
    sandbox = check_restart(host, "fumehood-netd fumehood", **({"network": network} if network else {}))
    assert int(host.run("ps -o uid= -C firecracker")) >= 0x7000_0000
    api(host, "DELETE", f"{sandbox}?force=true")
    assert host.attempt("pgrep --list-full --exact firecracker") == (1, "")
