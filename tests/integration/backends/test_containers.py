"""What confines `gvisor` and `process`, for root and for a user who is not."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

import fumehood
from fumehood.backends import container, gvisor
from fumehood.backends.host import cgroups, jail
from tests import support

BOTH = pytest.mark.parametrize("name", ["gvisor", "process"])

# Each is harmless if it gets through: it has no valid argument, or acts only on the sandbox.
TRY_CALLS = """
import ctypes, errno, json, socket, sys
libc = ctypes.CDLL(None, use_errno=True)
for call in json.load(sys.stdin):
    failed = libc.syscall(*map(ctypes.c_long, (call + [0] * 6)[:7])) < 0
    print(errno.errorcode[ctypes.get_errno()] if failed else "done")
"""


@pytest.mark.parametrize("user", ["root", "nobody"])
def test_process_has_few_capabilities_and_a_filter(user):
    status = fumehood.exec("cat /proc/self/status", backend="process", user=user).stdout
    sets = {name: int(mask, 16) for name, mask in re.findall(r"Cap(\w+):\s+(\w+)", status)}
    few = 0xFB  # CHOWN, DAC_OVERRIDE, FOWNER, FSETID, KILL, SETGID and SETUID.
    assert (sets["Inh"], sets["Amb"], sets["Bnd"]) == (0, 0, few)
    assert (sets["Prm"] | sets["Eff"]) & ~(few if user == "root" else 0) == 0
    assert re.findall(r"(?:NoNewPrivs|Seccomp):\s+(\d)", status) == ["1", "2"]


def test_the_seccomp_filter_refuses_dangerous_unprivileged_calls():
    expected = {
        "a user namespace": ([272, 0x1000_0000], "EPERM"),
        "one by clone, with flags that are otherwise invalid": ([56, 0x1001_0000], "EPERM"),
        "clone3": ([435], "ENOSYS"),
        "keyctl": ([250, 999], "EPERM"),
        "io_uring": ([425], "EPERM"),
        "TIOCSTI, whatever the high bits": ([16, 1, 0x1_0000_5412], "EPERM"),
        "a personality": ([135, 0x40000], "EPERM"),
        "a packet socket": ([41, 17, 3], "EAFNOSUPPORT"),
        "a DCCP socket": ([41, 2, 6], "ESOCKTNOSUPPORT"),
        "netlink for netfilter": ([41, 16, 3, 12], "EPROTONOSUPPORT"),
        "x32's getpid": ([0x4000_0027], "ENOSYS"),
        "getpid": ([39], "done"),
        "a TCP socket": ([41, 2, 1, 6], "done"),
        "netlink for routes": ([41, 16, 3, 0], "done"),
    }
    attempts = json.dumps([call for call, _ in expected.values()])
    outcomes = fumehood.run(TRY_CALLS, stdin=attempts, backend="process").check().stdout.split()
    assert dict(zip(expected, outcomes, strict=True)) == {name: outcome for name, (_, outcome) in expected.items()}


@BOTH
def test_the_workload_cannot_see_the_agent_or_mount(name):
    script = "ls /proc | grep -c '^[0-9]'; cat /proc/1/mem /proc/1/environ; ls /run/agent"
    script += "; unshare --user true || mount -t tmpfs x /mnt"
    result = fumehood.exec(f"{script}; echo $?", backend=name)
    count, mounted = map(int, result.stdout.split())
    assert (count <= 4, mounted != 0, "No such file" in result.stderr) == (True, True, True)


def test_the_agent_imports_nothing_from_the_workloads_root():
    plant = 'for m in warnings glob re; do echo \'open("/tmp/ran", "w")\' >/usr/lib/python3.13/$m.py; done'

    async def scenario(_, execute):
        await execute(plant)
        await execute(["true"], files={"a": b""}, collect=["*"], cwd="new")
        return await execute("ls /tmp")

    assert support.in_one_sandbox({"backend": "process"}, scenario).check().stdout == ""


def test_a_timeout_on_process_spares_what_earlier_commands_left():
    hiding = "import ctypes, threading, time; threading.Thread(target=time.sleep, args=[98]).start(); "
    hiding += "ctypes.CDLL(None).pthread_exit(0)"

    async def scenario(_, execute):
        await execute("sleep 97 >/dev/null 2>&1 &")
        await execute(f"setsid python3 -c '{hiding}' & sleep 99", timeout=1)
        listing = "ps -eLo comm= >/tmp/ps; test $(wc -l </tmp/ps) -le 4"
        return await execute(f"for _ in $(seq 100); do {listing} && break; sleep 0.1; done; cat /tmp/ps")

    assert support.in_one_sandbox({"backend": "process"}, scenario).stdout.split() == ["busybox", "sleep", "sh", "ps"]


@BOTH
def test_the_workload_is_not_the_hosts_root_and_is_in_the_cgroups(name):
    async def scenario(sandbox, execute):
        await execute("sleep 99 >/dev/null 2>&1 &")
        uids = set()
        for pid in support.descendants(sandbox.machine.resources.pid):
            with suppress(FileNotFoundError, ProcessLookupError):  # The shell may be reaped meanwhile.
                uids.update(map(int, support.status(pid)["Uid"].split()))
        groups = support.cgroups(sandbox.machine.resources.id)
        return sandbox.machine.resources.id, uids, [bool((path / "cgroup.procs").read_text()) for path in groups]

    run_id, uids, occupied = support.in_one_sandbox({"backend": name}, scenario)
    assert uids == {container.ids().first if jail.privileged() else os.getuid()}
    assert occupied == [True] * len({parent.path for parent in cgroups.parents().values()})
    assert support.cgroups(run_id) == []


@BOTH
def test_every_writable_mount_has_a_size_limit(name):
    script = "for path in / /dev /dev/shm /etc/hosts; do stat -fc '%b * %S' $path; done"
    sizes = fumehood.exec(f"({script}) | while read n; do echo $(($n >> 20)); done", backend=name).stdout.split()
    assert sizes == ["1024", "8", "256", "1"]


@BOTH
def test_nothing_changes_the_unpacked_image(name, home):
    fumehood.exec("echo changed >/etc/debian_version; rm /usr/bin/jq; chmod 0 /usr", backend=name).check()
    trees = [path.parent.parent for path in home.glob("trees/*/tree/usr/bin/nano")]  # @python, and those built on it.
    assert {((tree / "bin/jq").exists(), tree.stat().st_mode & 0o777) for tree in trees} == {(True, 0o755)}
    assert not any("changed" in (tree.parent / "etc/debian_version").read_text() for tree in trees)


AS_UNPRIVILEGED = """
import fumehood, sys
def show(command, **options):
    result = fumehood.exec(command, backend=sys.argv[1], **options)
    print(*result.stdout.split(), result.stderr, result.files or "", sep="|")
show("id -u; stat -c '%u %a' / /tmp; echo x >>/etc/passwd; rm -r /etc/apt; mkdir /etc/apt; ls /etc/apt")
show('id -u; id -g; echo $HOME; echo y >>in/x; stat -c %u in/x', user="4242:4243", files={"in/x": "x"}, collect="in")
show(["python3", "-c", "import multiprocessing as m; print(m.Pool(2).map(abs, [-4]))"], user="1000")
show("grep CapEff /proc/self/status", user="nobody")
usage = fumehood.run("held = b'x' * (64 << 20)", backend=sys.argv[1]).usage
print(usage.cpu_time > 0, usage.peak_memory_bytes > 60 << 20)
"""


@BOTH
def test_a_user_who_is_not_root_can_run_commands(home, unprivileged, name):
    unprivileged.install(home)
    assert unprivileged.run([unprivileged.python, "-c", AS_UNPRIVILEGED, name]).splitlines() == [
        "0|0|755|0|1777||",
        "4242|4243|/home/4242|4242||{'in/x': b'xy\\n'}",
        "[4]||",
        "CapEff:|0000000000000000||",
        "True True",
    ]
    assert list(unprivileged.home.glob("run/*")) == []


HOG = 'k=[b"m"*(8<<20) for _ in range(128)]'


@pytest.mark.thorough
@pytest.mark.contained
def test_gvisor_keeps_its_limits_with_no_cgroup(monkeypatch):
    monkeypatch.setattr(cgroups, "parents", dict)
    assert fumehood.run(HOG, backend="gvisor", timeout=300).out_of_memory
    as_many_users = "for id in $(seq 14); do setpriv --reuid $id sh -c 'sleep 999 & sleep 999 &'; done 2>/dev/null"
    names = fumehood.exec(f"{as_many_users}; echo /proc/[0-9]*", backend="gvisor", max_processes=5, timeout=300).stdout
    assert len(names.split()) < 28


@pytest.mark.thorough
@pytest.mark.contained
def test_the_host_stops_a_program_that_exhausts_memory_before_gvisors_agent_can(monkeypatch):
    monkeypatch.setattr(gvisor, "_SPARE_MIB", -224)
    result = fumehood.run(f"print('before')\n{HOG}", backend="gvisor", timeout=300)
    assert (result.out_of_memory, result.exit_code, result.stdout) == (True, 137, "before\n")


@pytest.mark.thorough
@pytest.mark.contained
def test_gvisors_agent_watches_a_background_process_between_calls():
    with fumehood.Sandbox(backend="gvisor") as sb:
        sb.exec(["sh", "-c", '(sleep 2; python3 -c "$0"; echo $? >status) >/dev/null 2>&1 &', HOG], timeout=300)
        time.sleep(60)  # Any call would wake the agent.
        assert sb.files.read("status") == b"137\n"


TRY_THE_LIMITS = f"""
import fumehood, sys
options = dict(backend="process", timeout=300)
hog = fumehood.run({HOG!r}, **options)
print(hog.unenforced, hog.out_of_memory, "MemoryError" in hog.stderr)
for user in ("0", "7"):
    print(fumehood.run({support.FORK_UNTIL_REFUSED!r}, max_processes=5, user=user, **options).stdout, end="")
"""


@pytest.mark.thorough
@pytest.mark.contained
def test_process_limits_a_user_who_is_not_root_with_rlimits_or_a_delegated_cgroup(home, unprivileged):
    unprivileged.install(home)
    command, counted = [unprivileged.python, "-c", TRY_THE_LIMITS], "5 EAGAIN\n" * 2
    assert unprivileged.run(command) == f"('cpus', 'file_owners', 'hard_memory_limit') False True\n{counted}"

    # As systemd delegates one. The rig is thrown away, and these with it.
    delegated = Path("/sys/fs/cgroup/delegated")
    (delegated / "caller").mkdir(parents=True)
    (delegated.parent / "cgroup.subtree_control").write_text("+memory +pids +cpu")
    subprocess.run(["chown", "-R", str(unprivileged.uid), delegated], check=True)
    with unprivileged.popen(["sh", "-c", 'read _; exec "$@"', "sh", *command], stdin=subprocess.PIPE) as caller:
        (delegated / "caller/cgroup.procs").write_text(str(caller.pid))
        assert caller.communicate("\n") == (f"('file_owners',) True False\n{counted}", "")
    assert list(delegated.glob("fumehood-*")) == []


SIBLINGS = """
import fumehood, json, os
script = "for n in ipc mnt net pid time user uts; do readlink /proc/self/ns/$n; done; echo"
script += "; hostname; ls /tmp /dev/shm /proc/sys/net/ipv4/conf; touch /tmp/a /dev/shm/a"
script += "; grep -E 'CapEff|Seccomp:' /proc/self/status; ps -eo comm=; id -u"
with fumehood.Pool(2, backend="process") as pool, pool.sandbox() as first, pool.sandbox() as second:
    found = [sb.exec(script, user="7").check().stdout.replace(sb.id, "ID").split("\\n\\n") for sb in (first, second)]
    agent = first._inner._controller._guest.machine.resources.pid
    print("zygote" in open(f"/proc/{agent}/cmdline").read())
alone = fumehood.exec(script.replace("hostname", "echo ID"), backend="process", user="7").stdout.split("\\n\\n")
print(found[0][1] == found[1][1] == alone[1])
print(*(name.partition(":")[0] for name in set(found[0][0].split()) & set(found[1][0].split())))
"""


def test_a_pools_sandboxes_on_process_share_no_namespace_but_time(home, unprivileged):
    unprivileged.install(home)
    as_this_user = subprocess.run([sys.executable, "-c", SIBLINGS], capture_output=True, text=True, check=True).stdout
    assert as_this_user == unprivileged.run([unprivileged.python, "-c", SIBLINGS]) == "True\nTrue\ntime\n"


def test_a_pool_on_process_outlives_its_zygote():
    with fumehood.Pool(1, backend="process") as pool:
        with pool.sandbox() as sb:
            pool.wait_ready()  # Or the next one might start without the zygote, and outlive it.
            agent = sb._inner._controller._guest.machine.resources.pid
            os.kill(int(support.status(agent)["PPid"]), signal.SIGKILL)
            support.wait_until(lambda: sb.status == "closed" and not pool.ready)
        assert [pool.run(f"print({number})").stdout for number in range(2)] == ["0\n", "1\n"]
