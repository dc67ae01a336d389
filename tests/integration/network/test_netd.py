import json
import os
import signal
import socket
import stat
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from fumehood._util import programs
from fumehood.guest import linux
from fumehood.network.netd import requests
from tests import support
from tests.helpers import matrix
from tests.helpers.namespaces import GROUP, run

ID = "12345678-9abc-def0-1234-56789abcdef0"
# Sends each of its arguments to netd, prints the replies, and runs until its input ends.
CALLER = """
import contextlib, socket, sys
for request in sys.argv[2:]:
    with socket.socket(socket.AF_UNIX) as netd:
        netd.connect(sys.argv[1])
        with contextlib.suppress(BrokenPipeError):
            netd.sendall(request.encode() + b"\\n")
        print(netd.makefile().readline(), end="", flush=True)
sys.stdin.read()
"""


def caller(netns, *requests, **options):
    command = [os.path.realpath(sys.executable), "-Ic", CALLER, netns.socket, *map(json.dumps, requests)]
    return subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-1, text=True, cwd="/", **options)


def with_ip(netns, tmp_path, script):
    """Start a netd whose `ip` runs `script` before the second step of making a network."""
    real = f'echo "$said" | {programs.require("ip")} "$@"'
    (tmp_path / "ip").write_text(f"#!/bin/sh\nsaid=$(/bin/cat)\ncase $said in *bridge*) {script};; esac\n{real}")
    (tmp_path / "ip").chmod(0o755)
    netns.start_netd(env={**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"})


def test_routed_mode_without_netd_fails_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("FUMEHOOD_NETD_SOCKET", str(tmp_path / "absent"))
    with pytest.raises(fumehood.BackendUnavailable, match=r"(?s)routed mode needs netd.*absent.*sudo fumehood netd"):
        fumehood.run("", network=fumehood.Network(mode="routed"))


@pytest.mark.slow
@pytest.mark.parametrize("cycles", matrix.some_thorough([40, 200], 200))
def test_concurrent_creates_and_destroys_leave_nothing(netns, cycles):
    before = netns.state()
    netns.start_netd()

    def cycle(_):
        netns.call("create", id=(identity := str(uuid.uuid4())))
        assert identity in netns.call("list")["networks"]
        netns.call("destroy", id=identity)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(cycle, range(cycles)))
    assert (netns.state(), netns.call("list")) == (before, {"networks": []})
    assert (netns.stop_netd(), netns.socket.exists()) == (0, False)


def test_each_operation_can_be_repeated(netns):
    before = netns.state()
    netns.start_netd()
    assert (netns.call("ping"), stat.S_IMODE(netns.socket.stat().st_mode), netns.socket.stat().st_gid) == (
        {},
        0o660,
        GROUP,
    )
    states = []
    for _ in range(2):
        netns.call("create", id=ID)
        netns.call("set_policy", id=ID, allow=["*", "10.0.0.0/8:1-9", "fd00::1", "a.test"], deny=["10.1.0.0/16", "b:1"])
        states.append(netns.state())
    assert states[0] == states[1] != before
    assert [line for line in states[0][1].splitlines() if line.startswith("table")] == [
        f"table inet {name} {{" for name in ("theirs", "fumehood")
    ]
    for _ in range(2):
        netns.call("destroy", id=ID)
        assert netns.state() == before
    with pytest.raises(fumehood.NotFound):
        netns.call("set_policy", id=ID)
    with socket.socket(socket.AF_UNIX) as netd:
        netd.connect(str(netns.socket))
        netd.sendall(bytes(requests.MAX_BYTES + 1))
        assert b"too long" in netd.recv(1) + netd.recv(1000)


def test_a_create_that_fails_half_way_is_undone(netns, tmp_path):
    before = netns.state()
    with_ip(netns, tmp_path, "echo no bridges here >&2; exit 1")
    with pytest.raises(fumehood.BackendUnavailable, match="no bridges here"):
        netns.call("create", id=ID)
    assert netns.state() == before


def test_a_restart_after_kill_9_keeps_complete_networks_and_removes_the_rest(netns, tmp_path):
    before, kept, orphan = netns.state(), str(uuid.uuid4()), str(uuid.uuid4())
    with_ip(netns, tmp_path, f"test -e {tmp_path}/now && kill -9 $PPID && exit")
    netns.call("create", id=kept)
    with_one = netns.state()
    with caller(netns, {"op": "create", "id": orphan}) as owner:
        assert "error" not in owner.stdout.readline()
        (tmp_path / "now").touch()
        with pytest.raises(fumehood.BackendUnavailable, match="stopped answering"):
            netns.call("create", id=ID)
        assert (netns.netd.wait(), len(netns.state()[0])) == (-signal.SIGKILL, len(before[0]) + 3)
    run("nft", "delete table inet fumehood")
    netns.start_netd()
    assert (netns.state(), netns.call("list")["networks"]) == (with_one, [kept])
    netns.call("set_policy", id=kept, allow=["*"])
    netns.call("destroy", id=kept)
    assert netns.state() == before


def test_a_network_is_removed_when_its_owner_is_killed(netns):
    before = netns.state()
    netns.start_netd()
    with caller(netns, {"op": "create", "id": ID}) as owner:
        owner.stdout.readline()
        assert netns.state() != before
        owner.kill()
    support.wait_until(lambda: not netns.call("list")["networks"])  # nft can fail to list a table as it is deleted.
    assert netns.state() == before


def test_only_its_group_may_call_and_no_user_sees_anothers(netns):
    netns.start_netd()
    netns.call("create", id=ID)
    outsider = {"user": 54321, "group": 54321, "extra_groups": []}
    assert "PermissionError" in caller(netns, {"op": "ping"}, **outsider).communicate()[1]
    netns.socket.chmod(0o666)
    with caller(netns, {"op": "ping"}, **outsider) as refused:
        assert "does not serve uid 54321" in refused.communicate()[0]
    attempts = [{"op": "list"}, *({"op": op, "id": ID} for op in ("list", "create", "set_policy", "destroy"))]
    replies = caller(netns, *attempts, **outsider | {"extra_groups": [GROUP]}).communicate()[0].splitlines()
    assert [json.loads(each).get("error") for each in replies] == [None, *["NotFound"] * 3, None]
    assert (json.loads(replies[0])["networks"], netns.call("list")["networks"]) == ([], [ID])


def test_netd_explains_why_it_cannot_start(netns):
    def refusal(*flags):
        done = support.cli("netd", "--socket", netns.socket, *flags, text=True)
        assert done.returncode == 125
        return done.stderr

    assert "--subnet cannot be" in refusal("--subnet", "10.0.0.1/8")
    assert "no group named" in refusal("--group", "no-such-group")
    netns.start_netd()
    assert "another netd" in refusal()
    assert netns.call("ping") == {}
    linux.write_file("/proc/sys/net/ipv4/ip_forward", "0")
    assert "sysctl -w net.ipv4.ip_forward=1" in refusal()
