"""The copies of Firecracker, QEMU and runsc that saved memory needs, since no other version can restore it.

A directory that needs a copy has a hard link to the copy's `PIN`, so the link count says whether it is in use.
"""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from fumehood._util import tasks
from fumehood.storage.store import Entry, Record, Store

KIND = "programs"
PIN = "program.pin"
# What `fumehood setup` installs. Each entry has a program with the name of its kind.
_INSTALLED = ("firecracker", "runsc")
KINDS = (KIND, *_INSTALLED)

_GRACE_SECONDS = 7 * 24 * 3600  # For a server that started before an upgrade, or whose next sandbox needs the copy.


def _name(backend: str, identity: str) -> str:
    return f"{backend}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"


def find(store: Store, backend: str, identity: str) -> Path | None:
    entry = store.find(KIND, _name(backend, identity))
    return entry.path / str(entry.record["program"]) if entry else None


async def keep(store: Store, backend: str, identity: str, copy: Callable[[Path], Record], holder: Path) -> None:
    """Keep a program for as long as `holder` exists. `copy` fills a directory, and names the file as "program"."""

    async def build(directory: Path) -> Record:
        (directory / PIN).touch()
        fields = await tasks.in_thread(copy, directory)
        for parent, _, _ in os.walk(directory):
            os.chmod(parent, 0o755)  # The program may run under a uid of its own.
        return fields

    async def pin() -> None:
        os.link((await store.ensure(KIND, _name(backend, identity), build)).path / PIN, holder / PIN)

    try:
        await pin()
    except FileNotFoundError:  # A sweep has just removed it.
        await pin()


def installed(store: Store, kind: str) -> list[Entry]:
    """Return the releases that `setup` has installed, newest first."""

    def numbers(entry: Entry) -> list[int]:
        version = entry.record.get("version") or entry.record.get("runsc_version", "")  # The first runsc has neither.
        return [int(each) for each in re.findall(r"\d+", version)]

    return sorted(store.entries(kind), key=numbers, reverse=True) if store.path_of(kind).exists() else []


def sweep(store: Store, *, everything: bool = False) -> None:
    """Remove the copies and the superseded releases that no sandbox or snapshot needs."""
    unused = [entry for entry in store.entries(KIND) if everything or entry.age > _GRACE_SECONDS]
    for kind in _INSTALLED:
        releases = installed(store, kind)
        unused += releases[1:] if releases and (everything or releases[0].age > _GRACE_SECONDS) else []
    # An earlier release's snapshots have no pin, and a backup may lose hard links. But every fingerprint has the size
    # of its program as one word, and a chance match only keeps too much.
    saved = store.all_entries("snapshots", "paused")
    words = {word for entry in saved for word in (entry.record.get("fingerprint") or "").split()}
    for entry in unused:
        size = entry.record["sizes"][entry.record.get("program", entry.path.parent.name)]
        if str(size) not in words and not _is_pinned(entry):
            store.discard(entry)


def _is_pinned(entry: Entry) -> bool:
    with suppress(FileNotFoundError):
        return (entry.path / PIN).stat().st_nlink > 1
    return False
