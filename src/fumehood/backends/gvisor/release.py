"""Finding a runsc that is new enough, and fetching Debian's."""

import functools
import os
import re
import shutil
from pathlib import Path

from fumehood._util import programs, progress, tasks
from fumehood.config import HostConfig
from fumehood.images import debian
from fumehood.images.runtime import file_identity
from fumehood.model.errors import BackendUnavailable
from fumehood.storage.store import Entry, Record, Store, remove_tree

# Debian 12's own, from 2022, has no mount namespaces.
_OLDEST = "20240729"
_HINT = "Run `fumehood setup`, which fetches one from Debian."


def find(host: HostConfig) -> Path:
    if host.runsc and not (host.runsc.is_file() and os.access(host.runsc, os.X_OK)):
        raise BackendUnavailable(f"there is no program at {host.runsc}", "Correct the runsc setting.")
    fetched = host.home / "runsc" / debian.SUITE / "runsc"
    found = host.runsc or (fetched if os.path.isfile(fetched) else shutil.which("runsc"))
    if not found:
        raise BackendUnavailable("runsc is not installed", _HINT)
    path = Path(found).resolve()
    if version(path) < _OLDEST:
        raise BackendUnavailable(f"{path} is from {version(path)}; {_OLDEST} is the oldest that works", _HINT)
    return path


def version(path: Path) -> str:
    """The date of its release."""
    return _ask_version(path, file_identity(path))


@functools.cache
def _ask_version(path: Path, _identity: str) -> str:
    said = programs.ask_version(path, _HINT)
    if not (match := re.match(rb"runsc version \S*?(\d{8})", said)):
        raise BackendUnavailable(f"{path} is not a release of runsc", _HINT)
    return match[1].decode()


async def install(store: Store, host: HostConfig) -> Entry:
    """Debian's runsc is one static file, so it runs on any distribution."""

    async def build(directory: Path) -> Record:
        with progress.step("Downloading Debian's runsc") as detail:
            await debian.unpack(directory / "tree", ["runsc"], host, detail)
        (directory / "tree/usr/bin/runsc").rename(directory / "runsc")
        await tasks.in_thread(remove_tree, directory / "tree")
        return {}

    return await store.ensure("runsc", debian.SUITE, build)
