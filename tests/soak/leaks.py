"""What the host and a process hold, to compare before and after."""

import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood.backends.host import processes
from fumehood.backends.host.cgroups import parents
from fumehood.storage.programs import PIN
from tests import support

# Caches, and data that is meant to persist.
_KEPT = {"audit", "images", "keys", "locks", "modules", "programs", "runsc", "runtimes", "server", "templates", "trees"}


class Footprint(NamedTuple):
    descriptors: int
    mib: float

    @classmethod
    def of(cls, pid, before=None):
        """Measure a process once its connections have closed. One that has more than `before` gets longer for that."""
        time.sleep(1)
        with suppress(AssertionError):
            support.wait_until(lambda: not before or _descriptors(pid) <= before.descriptors, 20)
        return cls(_descriptors(pid), int(support.status(pid)["RssAnon"].split()[0]) / 1024)


def _descriptors(pid):
    # It keeps up to four wasm workers for reuse, each with a socket and a pipe.
    workers = [each for each in processes.children(pid) if b"worker.py" in Path(f"/proc/{each}/cmdline").read_bytes()]
    return len(os.listdir(f"/proc/{pid}/fd")) - 2 * min(4, len(workers))


def cgroups_of(run_dirs):
    """Return the cgroups of these run directories. Other work on this host may have cgroups too."""
    return [path for top in parents().values() for path in top.path.glob("fumehood-*") if path.name[9:] in run_dirs]


def left(home, run_dirs):
    """Return what is left after the trial has stopped everything. It is the subreaper, so it sees every orphan."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    mounts = [line.split()[1] for line in Path("/proc/mounts").read_text().splitlines()]
    found = {
        "processes": support.descendants(os.getpid()),
        "files": [str(path) for path in home.glob("*/*") if path.parent.name not in _KEPT],
        "pins": [str(path) for path in home.glob(f"programs/*/{PIN}") if path.stat().st_nlink > 1],
        "mounts": [path for path in mounts if path.startswith(str(home.parent)) and path != str(home)],
        "cgroups": cgroups_of(run_dirs),
        "interfaces": [name for _, name in socket.if_nameindex() if name.startswith("fh")],
    }
    return {kind: each for kind, each in found.items() if each}
