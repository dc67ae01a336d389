"""A real Ray cluster, in `offline.sh`: a head that runs nothing, and two workers with empty stores."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fumehood import config
from fumehood.backends.gvisor import release
from tests import support

ADDRESS, CLIENTS = "192.0.2.1:6379", "ray://127.0.0.1:10001"
# With the first, gRPC does not crash the process that Ray forks for a client.
VARIABLES = {"GRPC_ENABLE_FORK_SUPPORT": "0", "RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_TOKEN": os.urandom(32).hex()}


class Node:
    def __init__(self, home, *flags, **settings):
        self.home, self._flags = home, flags
        self._variables = {
            f"FUMEHOOD_{name.upper()}": str(value) for name, value in (settings | {"home": home}).items()
        }
        self.start()

    def start(self):
        command = [Path(sys.executable).with_name("ray"), "start", "--block", "--disable-usage-stats", *self._flags]
        command += ["--node-ip-address=192.0.2.1", "--object-store-memory=200000000"]
        with (log := self.home.with_suffix(".log")).open("w") as file:
            options = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file, "start_new_session": True}
            self.process = subprocess.Popen(
                command, env=os.environ | VARIABLES | self._variables | {"PYTHONUNBUFFERED": "1"}, **options
            )
        support.SERVICES.add(self.process.pid)
        support.wait_until(lambda: "Ray runtime started" in log.read_text() or self.process.poll() is not None, 300)
        assert self.process.poll() is None, log.read_text()

    def signal(self, number):
        """Signal Ray's own processes. Sandboxes get no signal, and must notice by themselves."""
        for pid, command in commands([self.process.pid, *support.descendants(self.process.pid)]):
            if command.startswith(b"ray::") or (b"/ray" in command and b"fumehood-watchdog" not in command):
                with suppress(OSError):
                    os.kill(pid, number)

    def kill(self):
        self.signal(signal.SIGKILL)
        self.process.wait()
        support.SERVICES.discard(self.process.pid)

    def machines(self):
        return len(list(self.home.glob("run/*/root")))

    def blobs(self):
        return {path.name: path.stat().st_ino for path in self.home.glob("blobs/*")}


def commands(pids):
    """Yield each process that still exists, with its command line."""
    for pid in pids:
        with suppress(OSError):
            yield pid, Path(f"/proc/{pid}/cmdline").read_bytes()


def actors(kind):
    """Return the pids of this cluster's actors of one class."""
    pids = [pid for node in support.SERVICES for pid in support.descendants(node)]
    parents = {}
    for pid, command in commands(pids):
        if command.startswith(f"ray::{kind}".encode()):
            with suppress(OSError):
                parents[pid] = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[1])
    return [pid for pid, parent in parents.items() if parent not in parents]  # A child has the name until it executes.


@contextmanager
def head(home):
    """Start a head that runs nothing, and yield a function that adds a worker."""
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == [], (
        "run this with `make test-cluster`"
    )
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=home, prefix="nodes-")))
        sockets = stack.enter_context(tempfile.TemporaryDirectory(prefix="ray-"))

        def node(name, *flags, **settings):
            stack.callback((made := Node(root / name, *flags, **settings)).kill)
            return made

        def add_worker(name, cpus, **settings):
            return node(name, f"--address={ADDRESS}", f"--num-cpus={cpus}", f"--memory={4 << 30}", **settings)

        own = ("--num-cpus=0", "--include-dashboard=false", "--ray-client-server-port=10001", f"--temp-dir={sockets}")
        node("head", "--head", "--port=6379", *own)
        yield add_worker


@contextmanager
def cluster(home, cpus=3):
    """Yield the workers. The second has no QEMU, and a runsc that cannot restore what the first saves."""
    runsc = release.find(config.load().host)
    with tempfile.TemporaryDirectory(dir=home, prefix="nodes-") as directory, head(home) as add_worker:
        with open(other := shutil.copy(runsc, directory), "ab") as file:
            file.write(b"\0")
        yield add_worker("first", cpus, runsc=runsc), add_worker("second", cpus, runsc=other, qemu="/nonexistent")
