"""Two isolated network namespaces, one for a host that runs netd and one for a simulated internet."""

import asyncio
import os
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fumehood._util import portal, programs
from fumehood.guest import linux
from fumehood.network.netd import client
from tests import support

HOST, INTERNET = "198.51.100.1", "198.51.100.2"
YES, NO, PRIVATE = "203.0.113.1", "203.0.113.2", "192.168.77.1"
GROUP = 54322


def run(program, *arguments, script=""):
    command = [programs.require(program), *arguments]
    return subprocess.run(command, input=script, capture_output=True, text=True, check=True).stdout


@contextmanager
def in_namespace(handle=None):
    """Move this thread, and what it starts, into the namespace `handle`, or into a new one."""
    with open("/proc/thread-self/ns/net") as before:
        linux.setns(handle.fileno()) if handle else linux.unshare(linux.CLONE_NEWNET)
        try:
            with open("/proc/thread-self/ns/net") as inside:
                yield inside
        finally:
            linux.setns(before.fileno())


class Namespaces:
    def __init__(self, stack, internet):
        self._stack, self._internet = stack, internet
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/run", prefix="fumehood-test-")))
        self.directory.chmod(0o755)
        self.socket = self.directory / "netd.sock"
        self.netd = None

    def serve_on_the_internet(self, mock_of, *arguments, **options):
        with in_namespace(self._internet):
            return self._stack.enter_context(mock_of(*arguments, **options))

    def start_netd(self, *flags, under=(), **options):
        command = [*under, *support.COMMAND, "netd", "--socket", self.socket, "--group", str(GROUP), *flags]
        with (log := self.directory / "log").open("w") as file:
            self.netd = subprocess.Popen(command, stderr=file, **options)
        support.wait_until(lambda: "listening" in log.read_text() or self.netd.poll() is not None, 300)
        assert self.netd.poll() is None, log.read_text()

    def stop_netd(self, number=signal.SIGTERM):
        self.netd.send_signal(number)
        return self.netd.wait()

    def call(self, op, **fields):
        return asyncio.run(client.call(self.socket, op, **fields))

    def state(self):
        """Return everything that netd could leave behind."""
        links = sorted(line.split()[0].partition("@")[0] for line in run("ip", "-brief", "link").splitlines())
        files = sorted(path.name for path in self.directory.glob("*.networks/*"))
        return links, run("nft", "list", "ruleset"), files, self._mounts()

    def _mounts(self):
        mounts = (line.split()[1] for line in Path("/proc/mounts").read_text().splitlines())
        return [path for path in mounts if path.startswith(str(self.directory))]

    def end(self):
        if self.netd:
            self.stop_netd(signal.SIGKILL)
        for path in self._mounts():
            linux.unmount(path)


@contextmanager
def create(monkeypatch):
    with ExitStack() as stack:
        internet = stack.enter_context(in_namespace())
        host = stack.enter_context(in_namespace())
        script = f"link add wan type veth peer name lan netns /proc/{os.getpid()}/fd/{internet.fileno()}\n"
        script += f"address add {HOST}/24 dev wan\nlink set wan up\nlink set lo up\nroute add default via {INTERNET}\n"
        run("ip", "-batch", "-", script=script)
        run("nft", "add table inet theirs; add chain inet theirs kept")
        linux.write_file("/proc/sys/net/ipv4/ip_forward", "1")
        with in_namespace(internet):
            script = "".join(f"address add {address} dev lo\n" for address in (YES, NO, PRIVATE))
            run(
                "ip",
                "-batch",
                "-",
                script=f"{script}address add {INTERNET}/24 dev lan\nlink set lan up\nlink set lo up\n",
            )
        assert os.path.samestat(os.fstat(host.fileno()), os.stat("/proc/thread-self/ns/net"))

        # The blocking API needs an event loop whose thread was started in this namespace.
        monkeypatch.setattr(portal, "_loop", None)
        loop = portal._core_loop()
        stack.callback(_end, loop)
        netns = Namespaces(stack, internet)
        stack.callback(netns.end)
        monkeypatch.setenv("FUMEHOOD_NETD_SOCKET", str(netns.socket))
        yield netns


def _end(loop):
    loop.call_soon_threadsafe(loop.stop)
    support.wait_until(lambda: not loop.is_running())
    loop.close()
