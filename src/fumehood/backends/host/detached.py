"""Host resources that outlive the server that created them.

A small process, the holder, keeps a copy of each descriptor that keeps the sandbox alive: the watchdog's pipe, the
locks and the log pipes. A record in the sandbox's directory tells the next server how to find them.
"""

import json
import os
import signal
import subprocess
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from fumehood._util import tasks
from fumehood.backends import janitor
from fumehood.backends.host.processes import ProcessId
from fumehood.backends.host.resources import HostResources
from fumehood.model.errors import StoreError
from fumehood.storage.store import Record, Store

FORMAT = 1

_RECORD = "detached.json"
_HOLDER = ("/bin/sh", "-c", 'trap "" HUP INT TERM; exec sleep infinity', "fumehood-holder")


def detach(resources: HostResources, fields: Record) -> None:
    """Start the holder and write the record, including `fields`. A later call only updates the fields."""
    with suppress(FileNotFoundError):
        return _write(resources.path, _read(resources.path) | fields)
    null, pipes = subprocess.DEVNULL, resources.logs.pipes
    fds, group = [*resources.held_fds, *pipes], resources.group
    holder = subprocess.Popen(
        _HOLDER, stdin=null, stdout=null, stderr=null, cwd="/", env={}, pass_fds=fds, process_group=group
    )
    resources.owned.callback(holder.wait)
    resources.owned.callback(holder.kill)
    resources.terminators.append(holder.kill)
    processes = {"vmm": resources.vmm, "holder": ProcessId.of(holder.pid), "watchdog": ProcessId.of(resources.group)}
    locations = {"root": str(resources.root.relative_to(resources.path)), "logs": list(pipes.items())}
    return _write(resources.path, {"format": FORMAT, **processes, **locations, **fields})


def _read(path: Path) -> Record:
    record: Record = json.loads((path / _RECORD).read_bytes())
    if record["format"] > FORMAT:
        raise StoreError(f"{path} was written by a later fumehood", "Upgrade fumehood.")
    return record


def _write(path: Path, record: Record) -> None:
    (path / f"{_RECORD}.new").write_text(json.dumps(record))
    (path / f"{_RECORD}.new").replace(path / _RECORD)


def find_all(store: Store) -> dict[Path, Record]:
    """Return the records of all detached sandboxes, running or not, oldest first."""
    found = {}
    for path in store.directory("run").iterdir():
        with suppress(OSError, ValueError):
            found[path] = _read(path)
    return dict(sorted(found.items(), key=lambda each: each[1]["time"]))


def is_intact(record: Record) -> bool:
    """Return whether all of the recorded processes are alive. A sandbox on a cluster has no VMM on this host."""
    return all(ProcessId(*record[name]).is_alive for name in ("vmm", "holder", "watchdog") if record[name])


@asynccontextmanager
async def adopted(path: Path, record: Record) -> AsyncIterator[HostResources]:
    """Take over a detached sandbox's resources. Leaving the context destroys them."""
    watchdog, holder, vmm = (record[name] and ProcessId(*record[name]) for name in ("watchdog", "holder", "vmm"))

    def kill_group() -> None:
        if watchdog.is_alive or holder.is_alive:
            with suppress(ProcessLookupError):
                os.killpg(watchdog.pid, signal.SIGKILL)

    resources = HostResources(path, watchdog.pid, False, owned := ExitStack())
    resources.root, resources.vmm, resources.terminators = path / record["root"], vmm, [kill_group]
    owned.callback(janitor.release, str(path))
    owned.callback(kill_group)
    owned.callback(resources.stop)
    try:
        for fd, name in record["logs"] if holder.is_alive else ():
            with suppress(OSError):
                resources.logs.follow(name, os.open(f"/proc/{holder.pid}/fd/{fd}", os.O_RDONLY | os.O_NONBLOCK))
        yield resources
    finally:
        resources.logs.close()
        await tasks.in_thread(owned.close)
