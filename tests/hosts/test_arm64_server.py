"""The short test of arm64: an x86-64 client of a server whose sandboxes are arm64 VMs, which can run `process`."""

import json
import subprocess
import tempfile
from pathlib import Path

import pytest

import fumehood
from tests import support
from tests.helpers import servers
from tests.hosts import arm64_server
from tests.hosts.arm64_server import IMAGE

EXIT_42 = 'void _start(void) { __asm__("mov x0, 42; mov x8, 93; svc 0"); }'
# Only the waiting Python has `_ctypes` loaded, and only buffered output makes fewer system calls than it has lines.
# While the agent is stalled, writes go to the pipe. Long lines fill that after few of them.
PRINT_A_LOT = """
import os, sys
for number in range(5000):
    print(str(number).zfill(50))
writes = int(open("/proc/self/io").read().split("syscw:")[1].split()[0])
print(os.uname().machine, sys.argv, "_ctypes" in open("/proc/self/maps").read(), writes < 5000, file=sys.stderr)
"""
# The numbers are arm64's. Without the filter, each call would succeed or fail in another way.
TRY_SYSTEM_CALLS = """
import ctypes, errno, json, os
libc = ctypes.CDLL(None, use_errno=True)
calls = {
    "keyctl": (219, 9999), "io_uring_setup": (425, 0, None), "vmsplice": (75, -1, None, 0, 0),
    "unshare": (97, 0x10000000), "clone3": (435, None, 0), "personality": (92, 0x40000),
    "TIOCSTI": (29, -1, 0x5412, None), "packet socket": (198, 17, 3, 0), "getpid": (172,),
}
errors = {name: libc.syscall(*call) < 0 and errno.errorcode[ctypes.get_errno()] for name, call in calls.items()}
print(json.dumps(errors | {"machine": os.uname().machine}))
"""
UNDER_THE_FILTER = {
    **dict.fromkeys(("keyctl", "io_uring_setup", "vmsplice", "unshare", "personality", "TIOCSTI"), "EPERM"),
    "clone3": "ENOSYS",
    "packet socket": "EAFNOSUPPORT",
    "getpid": False,
    "machine": "aarch64",
}
CONFINE = """
from fumehood.guest import process, syscalls
(calls := syscalls.Syscalls()).extend(process._CONFINEMENT)
calls.run()
"""
OPEN_AS_STDIN = """
import ctypes, os
from fumehood.guest import capabilities, seccomp
capabilities.confinement(seccomp.open_as_stdin_filter(os.O_RDWR), 0, in_new_namespace=True).run()
flags = [os.O_RDWR, os.O_RDWR | os.O_CLOEXEC]
print(*(ctypes.CDLL(None).open(b"/absent", each) for each in flags))
"""
ON_PROCESS = f"""
import fumehood, sys
result = fumehood.run(sys.stdin.read(), backend="process", image="{arm64_server.INNER_IMAGE}", timeout=None).check()
assert result.usage.cpu_time > 0
print(result.stdout)
"""


@pytest.fixture(scope="module")
def client(user_settings):
    with tempfile.TemporaryDirectory(prefix="fumehood-arm64-") as name:
        variables = arm64_server.build(directory := Path(name), user_settings)
        with support.isolated(directory / "client"):
            server = servers.Server(directory / "home", backend="qemu", image=IMAGE, boot_timeout=600)
            server.others = variables
            with servers.running(server), server.admin.connect() as connected:
                yield connected


def test_the_waiting_python_runs_a_script_and_buffers_its_output(client, tmp_path):
    (script := tmp_path / "job.py").write_text(PRINT_A_LOT)
    result = client.run(script, args=["x"], image=IMAGE, timeout=None).check()
    assert result.stdout.split() == [str(number).zfill(50) for number in range(5000)]
    assert (result.stderr, result.isolation) == ("aarch64 ['job.py', 'x'] True True\n", "emulated")


def test_a_program_must_have_the_servers_architecture_and_not_the_clients(client, tmp_path):
    compiling = [*arm64_server.CLANG, "-static", "-nostdlib", "-x", "c", "-o", tmp_path / "exit", "-"]
    subprocess.run(compiling, input=EXIT_42.encode(), check=True)
    assert client.run(tmp_path / "exit", image=IMAGE, timeout=None).exit_code == 42
    with pytest.raises(fumehood.InvalidInput, match=r"(?s)another processor, x86-64.*Build it for arm64 Linux"):
        client.run(b"\x7fELF" + bytes(14) + b"\x3e\0", image=IMAGE)


def test_a_fork_has_the_memory_and_the_disk(client):
    with client.Sandbox(image=IMAGE) as sandbox:
        sandbox.exec("echo memory >/dev/shm/note; echo disk >note", timeout=None).check()
        with sandbox.fork()[0] as fork:
            assert fork.exec("cat /dev/shm/note note", timeout=None).stdout == "memory\ndisk\n"


def test_the_seccomp_filters_work_on_an_arm64_kernel(client):
    with client.Sandbox(image=IMAGE) as sandbox:
        confined, free, qemus = (
            sandbox.exec(["python3", "-c", source], timeout=None).check().stdout
            for source in (CONFINE + TRY_SYSTEM_CALLS, TRY_SYSTEM_CALLS, OPEN_AS_STDIN)
        )
    assert json.loads(confined) == UNDER_THE_FILTER
    assert dict(json.loads(free).items() & UNDER_THE_FILTER.items()).keys() == {"getpid", "machine"}
    assert qemus == "0 -1\n"


@pytest.mark.thorough
@pytest.mark.timeout(1800)
def test_process_confines_a_program_for_a_user_who_is_not_root(client):
    with client.Sandbox(image=IMAGE) as host:
        script = f'cp -r {arm64_server.STORE} "$FUMEHOOD_HOME" && exec python3 -c "$0"'
        env = {"FUMEHOOD_HOME": "/tmp/store", "FUMEHOOD_BOOT_TIMEOUT": "600", "HOME": "/tmp"}
        result = host.exec(["sh", "-c", script, ON_PROCESS], user="1000", env=env, stdin=TRY_SYSTEM_CALLS, timeout=None)
    assert json.loads(result.check().stdout) == UNDER_THE_FILTER
