"""Finding a runsc that is new enough, and fetching Debian's."""

import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

from fumehood._util import programs, progress, tasks
from fumehood.config import HostConfig
from fumehood.images import debian
from fumehood.model.errors import BackendUnavailable
from fumehood.storage.store import RECORD, Entry, Record, Store, remove_tree

# Debian 12's own, from 2022, has no mount namespaces.
_OLDEST = "20240729"
_HINT = "Run `fumehood setup`, which fetches one from Debian."


def find(host: HostConfig) -> Path:
    fetched = host.home / "runsc" / debian.SUITE / "runsc"
    if not (found := host.runsc or (fetched if os.path.isfile(fetched) else shutil.which("runsc"))):
        raise BackendUnavailable("runsc is not installed", _HINT)
    path = programs.configured(host.runsc, "runsc") if host.runsc else Path(found).resolve()
    if version(path) < _OLDEST:
        raise BackendUnavailable(f"{path} is from {version(path)}; {_OLDEST} is the oldest that works", _HINT)
    return path


def version(path: Path) -> str:
    """Return the date of the release. `install` records it, since asking runsc would slow each process's first run."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads(path.with_name(RECORD).read_bytes())["runsc_version"])
    return programs.version(path, r"runsc version \S*?(\d{8})", "runsc", _HINT)


async def install(store: Store, host: HostConfig) -> Entry:
    """Fetch Debian's runsc, which is one static file and so runs on any distribution."""

    async def build(directory: Path) -> Record:
        with progress.step("Downloading Debian's runsc") as detail:
            await debian.unpack(directory / "tree", ["runsc"], host, detail)
        (directory / "tree/usr/bin/runsc").rename(directory / "runsc")
        await tasks.in_thread(remove_tree, directory / "tree")
        return {"runsc_version": version(directory / "runsc")}

    return await store.ensure("runsc", debian.SUITE, build)


def uninstall(store: Store) -> None:
    if entry := store.find("runsc", debian.SUITE):
        store.discard(entry)
