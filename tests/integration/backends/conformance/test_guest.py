"""An ordinary Linux inside, with nothing of the host or of earlier runs in it."""

import os
import socket
import zipfile

import pytest

import fumehood
from tests import support
from tests.helpers import matrix, wheels


@matrix.each_as_default
@pytest.mark.thorough_on("qemu", "gvisor-connect")
def test_the_image_has_the_promised_tools():
    script = """set -e
        pip --version; python --version; bash --version; git init -q repo; curl --version; wget --version
        echo '{"a": 42}' | jq .a; ssh -V; grep -c BEGIN /etc/ssl/certs/ca-certificates.crt; dpkg --audit"""
    lines = fumehood.exec(script, timeout=120).check().stdout.splitlines()
    assert lines[-2] == "42"
    assert int(lines[-1]) > 100


# Each script, with its output on one line.
CONTAINER_CHECKS = [
    ("stat -c '%U:%G %a' / /tmp /root /etc/shadow", "root:root 755 root:root 1777 root:root 700 root:shadow 640"),
    ("ls /dev", "fd full mqueue null ptmx pts random shm stderr stdin stdout tty urandom zero"),
    ("script -qec tty /dev/null", "/dev/pts/0"),
    ('test "$HOSTNAME" = "$(cat /etc/hostname)" -a "$HOSTNAME" = "$(uname -n)" && hostname -i', "127.0.1.1"),
    ("(sleep 0.1 &); sleep 1; ps -eo stat= | grep -c Z", "0"),
    ("yes | head -n 1; umask; test $(ulimit -n) = $(ulimit -Hn) && nice", "y 0022 0"),
    ("mv /etc/apt /etc/moved && test -f /etc/moved/sources.list && echo moved", "moved"),
    ("echo '10.0.0.1 db' >>/etc/hosts; getent hosts db", "10.0.0.1 db"),
    ("printf '#!/bin/sh\\necho ran' >/tmp/x; chmod +x /tmp/x; /tmp/x", "ran"),
]


@matrix.on("commands", "live", firecracker=False)
@pytest.mark.thorough_on("gvisor-connect")
def test_the_guest_behaves_like_an_ordinary_container(backend_options):
    async def scenario(_, execute):
        for script, expected in CONTAINER_CHECKS:
            result = await execute(script)
            assert (" ".join(result.stdout.split()), result.stderr) == (expected, ""), script

    support.in_one_sandbox(backend_options, scenario)


def test_a_vm_shows_its_limits():
    script = "ulimit -n; cat /sys/fs/cgroup/pids.max; ls /sys/class/net; df --output=fstype /"
    assert fumehood.exec(script, backend="qemu").stdout.split() == ["1048576", "512", "lo", "Type", "overlay"]


@matrix.as_default("user")
def test_another_user_can_reopen_the_streams_and_write_the_workspace():
    script = "cat /dev/stdin >copy; cat copy >/dev/stdout; id -un >/dev/stderr"
    result = fumehood.exec(script, stdin="in", user="nobody")
    assert (result.stdout, result.stderr) == ("in", "nobody\n")


@pytest.mark.slow
@matrix.as_default("files")
@pytest.mark.thorough_on("qemu", "gvisor-connect")
def test_a_current_binary_wheel_runs():
    wheel = wheels.download("numpy==2.4.0")
    assert any(name.endswith(".so") for name in zipfile.ZipFile(wheel).namelist())
    check = "import numpy; print(round(numpy.linalg.det([[2, 1], [1, 3]])))"
    script = f"pip install -q --no-compile --no-index ./*.whl && python -c '{check}'"
    assert fumehood.exec(script, files={wheel.name: wheel}, timeout=300).check().stdout == "5\n"


@matrix.on("commands")
def test_no_host_file_or_variable_is_visible(backend_options, tmp_path, monkeypatch):
    secret = os.urandom(8).hex()
    (tmp_path / secret).write_text(secret)
    monkeypatch.setenv("SECRET", secret)
    script = f"ls {tmp_path}; env; cat /proc/cmdline /proc/*/environ /etc/resolv.conf /proc/mounts; echo end"
    result = fumehood.exec(script, timeout=200, **backend_options)
    assert result.stdout.endswith("end\n")
    assert secret not in result.stdout
    assert "nameserver" not in result.stdout
    assert "No such file" in result.stderr


@matrix.each_as_default
def test_the_environment_is_only_what_was_asked_for():
    names = [line.partition("=")[0] for line in fumehood.exec(["env"], env={"ASKED": "1"}).stdout.splitlines()]
    assert sorted(names) == ["ASKED", "HOME", "HOSTNAME", "LANG", "PATH"]


@matrix.on("commands")
def test_there_is_no_network(backend_options):
    with socket.create_server(("127.0.0.1", 0)) as server:
        source = f"""
import errno, socket
print(errno.errorcode[socket.socket().connect_ex({server.getsockname()})])
print([name for _, name in socket.if_nameindex()], len(open("/proc/net/route").readlines()) - 1)"""
        assert fumehood.run(source, timeout=200, **backend_options).stdout == "ECONNREFUSED\n['lo'] 0\n"


@pytest.mark.thorough_on("firecracker")
@matrix.on("commands")
def test_nothing_of_an_earlier_run_remains(backend_options):
    places = "/tmp/seen /dev/shm/seen /workspace/seen /etc/seen"
    fumehood.exec(f"touch {places}; rm /usr/bin/jq; sync; sleep 99 &", env={"MARK": "1"}, **backend_options).check()
    result = fumehood.exec(f"ls {places} /usr/bin/jq; pgrep -fx 'sleep 99'; echo clean$MARK", **backend_options)
    assert result.stdout == "/usr/bin/jq\nclean\n"


@pytest.mark.thorough_on("firecracker")
@matrix.on("kernel")
def test_the_guest_kernel_is_tickless_when_idle(backend_options):
    assert fumehood.exec("awk '/[.]nohz /{print $3}' /proc/timer_list", **backend_options).stdout == "1\n"
