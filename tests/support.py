"""Small utilities that many tests use."""

import asyncio
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from unittest import mock

from fumehood import config
from fumehood._util.portal import Call
from fumehood.backends.context import Context
from fumehood.backends.host.cgroups import parents
from fumehood.images import built_in, image, runtime
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.launch import launch
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.storage.store import Store

CHECKOUT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "fumehood"]
# The pids of servers that several tests share, which the leak check ignores.
SERVICES = set()
# While a test goes through a server, this holds the blocking client.
REMOTE = []
# It goes on after a refusal, since a limit may hold only by chance.
FORK_UNTIL_REFUSED = """
import errno, os, time
count, refusals = 1, set()
for _ in range(30):
    try:
        if os.fork() == 0:
            time.sleep(999)
        count += 1
    except OSError as error:
        refusals.add(errno.errorcode[error.errno])
print(count, *refusals)
"""


_KEPT_VARIABLES = ("FUMEHOOD_BOOT_TIMEOUT", "FUMEHOOD_PRESTART")


@contextmanager
def isolated(home):
    """Point the environment at the store `home`, and hide the user's settings and registry credentials."""
    with mock.patch.dict(os.environ), socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name in [name for name in os.environ if name.startswith("FUMEHOOD_") and name not in _KEPT_VARIABLES]:
            del os.environ[name]
        os.environ.update(dict.fromkeys(("FUMEHOOD_HOME", "XDG_CONFIG_HOME", "DOCKER_CONFIG"), str(home)))
        os.environ["FUMEHOOD_REGISTRY_MIRROR"] = f"127.0.0.1:{closed.getsockname()[1]}"  # No test uses a public one.
        yield


def cli(*arguments, **options):
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, **options)


def snippets(page):
    return re.findall(r"(?s)```python\n(.*?)```", page.read_text())


def flags(options):
    return ["--backend", options["backend"], *(["--cold"] if options.get("cold") else [])]


def plan(**arguments):
    """Return the plan of a local sandbox with these options and settings."""
    loaded = config.load(arguments)
    return Plan.choose(Context(loaded.host), loaded.options, frozenset({"commands"}))


def in_one_sandbox(options, scenario):
    """Run `await scenario(guest, execute)`, for a test that needs several commands in the same VM."""
    loaded = config.load(options).options

    @asynccontextmanager
    async def on_the_server():
        async with REMOTE[0]._inner.Sandbox(**options) as remote, remote._controller.use() as guest:
            yield guest

    async def main():
        async with on_the_server() if REMOTE else launch(plan(**options)) as guest:

            async def execute(command, **arguments):
                return await runner.run(guest, ExecRequest(program.from_command(command), loaded, arguments))

            return await scenario(guest, execute)

    return Call().wait(main()) if REMOTE else asyncio.run(main())


def build_defaults(host):
    """Build the default image and the runtime, if the store lacks them."""
    asyncio.run(image.ensure(Store(host.home), image.DEFAULT, host))
    asyncio.run(runtime.ensure(Store(host.home), host))


def copy_images(source, target, copy=shutil.copy):
    for part in ("images/@python", "runtimes", "runsc"):
        shutil.copytree(source / part, target / part, copy_function=copy)


def link_caches(source, target, kinds=("trees", "templates")):
    """Link the default image's trees and templates into `target`, since each takes many seconds to build."""
    disks = {entry.record.get("disk_id") or entry.id for entry in Store(target).all_entries("images", "runtimes")}
    for entry in Store(source).all_entries(*kinds):
        made_from = entry.record.get("disks") or filter(None, [entry.record.get("source_id")])
        if disks.issuperset(made_from) and entry.path.parent.parent == source and "prepared" not in entry.record:
            subprocess.run(["cp", "-al", entry.path, Store(target).directory(entry.path.parent.name)], check=True)


def link_images(user_settings, home, *names):
    """Link images from the user's store. A missing or outdated one is built there, so that the next run finds it."""
    store = Store(user_settings.home)
    for name in names:
        if (entry := image.find(store, name)) and built_in.is_outdated(name, entry.record):
            store.discard(entry)
        source = asyncio.run(image.ensure(store, name, user_settings)).disk.parent
        if not (home / "images" / name).exists():
            shutil.copytree(source, home / "images" / name, copy_function=os.link)


def descendants(pid):
    children = []
    with suppress(OSError):  # The process may end at any moment, and so may each of its threads.
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(OSError):
                children += map(int, Path(f"/proc/{pid}/task/{thread}/children").read_text().split())
    return [each for child in children if child not in SERVICES for each in (child, *descendants(child))]


def status(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}


def command_line(directory):
    """Return the arguments of the process whose directory in /proc this is, or nothing."""
    with suppress(OSError):
        return (directory / "cmdline").read_bytes()
    return b""


def is_running(pid):
    try:
        return not status(pid)["State"].startswith("Z")
    except OSError:
        return False


def cgroups(run_id):
    root = Path("/sys/fs/cgroup")
    tops = {root, *root.glob("*/"), *(parent.path for parent in parents().values())}
    return [path for top in tops for path in top.glob(f"fumehood-{run_id}")]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


@contextmanager
def reserved_port(port=0):
    """Yield a port on loopback for a program that sets SO_REUSEADDR. The kernel gives it to nobody else meanwhile."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", port))
        yield holder.getsockname()[1]


def in_the_rig():
    return os.path.isdir("/run/rig")


def shared_temporary_directory():
    """Return a directory that any user can reach. The rig's /tmp is an overlay, on which a VMM would be slow."""
    return "/run/rig" if in_the_rig() else "/tmp"


class UnprivilegedUser:
    """A uid with no account and no subordinate ids if the tests run as root, and otherwise the current user."""

    def __init__(self, path):
        self.path = path
        self.python = os.path.realpath(sys.executable)
        self.home = path / "store"
        self.uid = os.geteuid() or 54321
        self.env = {"PATH": "/usr/bin:/bin", "HOME": str(path), "FUMEHOOD_HOME": str(self.home)}
        self.env |= {name: value for name, value in os.environ.items() if name.lower().endswith(("_proxy", "_timeout"))}

    def install(self, home):
        """Give the user the images of `home`, and the packages that `python` needs to import fumehood."""
        copy_images(home, self.home)
        for package in ("dns", "fumehood", "h11", "msgspec", "pathspec", "platformdirs", "zstandard"):
            shutil.copytree(Path(__import__(package).__file__).parent, self.path / package)
        self.take_ownership()

    def take_ownership(self):
        subprocess.run(["chown", "-R", str(self.uid), self.path], check=True)

    def popen(self, command, groups=(), **options):
        if os.geteuid() == 0:
            groups = [*groups, os.stat("/dev/kvm").st_gid if os.path.exists("/dev/kvm") else 0]
            options |= {"user": self.uid, "group": self.uid, "extra_groups": [gid for gid in groups if gid]}
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=self.path, env=self.env, **streams | options)

    def run(self, command):
        process = self.popen(command)
        stdout, stderr = process.communicate()
        assert process.returncode == 0, stderr
        return stdout
