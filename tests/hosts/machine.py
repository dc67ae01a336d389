"""Boot a host under QEMU, and run commands on it over SSH, as a person who logs in would."""

import shlex
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fumehood._util import programs
from tests import support
from tests.rig import vm

USER = "dev"
_BOOT_TIMEOUT = 900


@dataclass(frozen=True)
class Root:
    """What a host boots from. `directory` has `disk`, `kernel`, perhaps `initramfs`, and the SSH key `key`."""

    directory: Path
    qemu: tuple[str, ...]
    kernel_arguments: str


def x86_64(directory):
    """Return a root for a machine that has KVM of its own, as the rig does."""
    qemu = (programs.require("qemu-system-x86_64"), "-machine", "q35", "-cpu", vm.PROCESSOR)
    # Otherwise the udev in Debian's initramfs renames eth0.
    return Root(directory, qemu, f"{vm.kernel_arguments()} net.ifnames=0")


def make_key(directory):
    """Create the key with which the tests log in, and return the path of its public half."""
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", directory / "key"], check=True)
    return directory / "key.pub"


class Host:
    def __init__(self, directory, port):
        options = {
            "IdentityFile": directory / "key",
            "IdentitiesOnly": "yes",
            "BatchMode": "yes",
            "StrictHostKeyChecking": "no",
            "UserKnownHostsFile": "/dev/null",
            "LogLevel": "error",
            "ControlPath": directory / "ssh",
            "ConnectTimeout": 60,
            # Traffic each second also keeps the kernel's timers going: see `keep_awake` in the rig.
            "ServerAliveInterval": 1,
            "ServerAliveCountMax": vm.SILENCE,
        }
        self.ssh = ["ssh", "-F", "none", "-p", str(port), *(f"-o{name}={value}" for name, value in options.items())]
        self.ssh.append(f"{USER}@127.0.0.1")

    def attempt(self, script, stdin=b""):
        """Run a shell script as `USER`, and return its exit code with both of its streams as one text."""
        command = [*self.ssh, shlex.join(["exec", "sh", "-ec", script])]
        done = subprocess.run(command, input=stdin, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        return done.returncode, done.stdout.decode(errors="replace")

    def run(self, script, stdin=b""):
        code, output = self.attempt(script, stdin)
        assert code == 0, f"{script}\n{output}"
        return output


@contextmanager
def booted(root, *, online=False):
    """Yield a running host. Unless it is `online`, which is for installing packages, it can reach nothing."""
    with support.reserved_port() as port, _booted(root, port, online=online) as host:
        yield host


@contextmanager
def _booted(root, port, *, online):
    directory = root.directory
    network = f"user,id=net,ipv6=off,restrict={'off' if online else 'on'},hostfwd=tcp:127.0.0.1:{port}-:22"
    command = [
        *(*root.qemu, "-nodefaults", "-display", "none", "-no-reboot", "-accel", "tcg", "-m", vm.MEMORY),
        *("-serial", "file:console.log", "-kernel", "kernel", "-append", f"root=/dev/vda rw {root.kernel_arguments}"),
        *(("-initrd", "initramfs") if (directory / "initramfs").exists() else ()),
        *("-drive", "file=disk,format=raw,if=virtio,cache=unsafe", "-device", "virtio-rng-pci"),
        *("-netdev", network, "-device", "virtio-net-pci,netdev=net,romfile="),
    ]
    host = Host(directory, port)
    with vm.running(command, cwd=directory) as qemu:
        deadline = time.monotonic() + _BOOT_TIMEOUT
        while host.attempt("true")[0]:
            is_booting = qemu.poll() is None and time.monotonic() < deadline
            assert is_booting, "the host did not boot:\n" + (directory / "console.log").read_text(errors="replace")
            time.sleep(1)
        with vm.running([*host.ssh[:-1], "-M", "-N", host.ssh[-1]]):  # The commands share this connection.
            yield host
