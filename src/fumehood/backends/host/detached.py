"""A cell that outlives its server.

A small process, the holder, has a copy of each descriptor that keeps the cell: the watchdog's lifeline, the locks and
the logs' pipes. A record in the cell says how the next server finds it all.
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
from fumehood.backends.host.processes import Known
from fumehood.backends.host.resources import HostResources
from fumehood.model.errors import StoreError
from fumehood.storage.store import Record, Store

FORMAT = 1

_RECORD = "detached.json"
_HOLDER = ("/bin/sh", "-c", 'trap "" HUP INT TERM; exec sleep infinity', "fumehood-holder")


def detach(resources: HostResources, fields: Record) -> None:
    """`fields` go into its record. A later call replaces them."""
    with suppress(FileNotFoundError):
        return _write(resources.path, _read(resources.path) | fields)
    quiet, pipes = subprocess.DEVNULL, resources.logs.pipes
    holder = subprocess.Popen(
        _HOLDER,
        stdin=quiet,
        stdout=quiet,
        stderr=quiet,
        cwd="/",
        env={},
        pass_fds=[*resources.kept, *pipes],
        process_group=resources.group,
    )
    resources.owned.callback(holder.wait)
    resources.owned.callback(holder.kill)
    resources.let_go.append(holder.kill)
    processes = {"vmm": resources.vmm, "holder": Known.of(holder.pid), "watchdog": Known.of(resources.group)}
    places = {"root": str(resources.root.relative_to(resources.path)), "logs": list(pipes.items())}
    return _write(resources.path, {"format": FORMAT, **processes, **places, **fields})


def _read(path: Path) -> Record:
    record: Record = json.loads((path / _RECORD).read_bytes())
    if record["format"] > FORMAT:
        raise StoreError(f"{path} was written by a later fumehood", "Upgrade fumehood.")
    return record


def _write(path: Path, record: Record) -> None:
    (path / f"{_RECORD}.new").write_text(json.dumps(record))
    (path / f"{_RECORD}.new").replace(path / _RECORD)


def find_all(store: Store) -> dict[Path, Record]:
    """Whether they still run or not, oldest first."""
    found = {}
    for path in store.directory("run").iterdir():
        with suppress(OSError, ValueError):
            found[path] = _read(path)
    return dict(sorted(found.items(), key=lambda each: each[1]["time"]))


def is_whole(record: Record) -> bool:
    """One whose machine is on a cluster has no VMM here."""
    return all(Known(*record[name]).lives for name in ("vmm", "holder", "watchdog") if record[name])


@asynccontextmanager
async def adopted(path: Path, record: Record) -> AsyncIterator[HostResources]:
    """Leaving the context destroys it, as for any other."""
    watchdog, holder, vmm = (record[name] and Known(*record[name]) for name in ("watchdog", "holder", "vmm"))

    def end_the_group() -> None:
        if watchdog.lives or holder.lives:
            with suppress(ProcessLookupError):
                os.killpg(watchdog.pid, signal.SIGKILL)

    resources = HostResources(path, watchdog.pid, False, owned := ExitStack())
    resources.root, resources.vmm, resources.let_go = path / record["root"], vmm, [end_the_group]
    owned.callback(janitor.release, str(path))
    owned.callback(end_the_group)
    owned.callback(resources.stop)
    try:
        for fd, name in record["logs"] if holder.lives else ():
            with suppress(OSError):
                resources.logs.follow(name, os.open(f"/proc/{holder.pid}/fd/{fd}", os.O_RDONLY | os.O_NONBLOCK))
        yield resources
    finally:
        resources.logs.close()
        await tasks.in_thread(owned.close)
