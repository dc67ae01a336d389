"""Finding a runsc that is new enough, and installing the newest that can be had."""

import json
import shutil
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from fumehood._util import programs, progress, tasks
from fumehood.backends.host import probe
from fumehood.config import HostConfig
from fumehood.images import debian
from fumehood.model.errors import BackendUnavailable
from fumehood.storage import programs as stored
from fumehood.storage.store import RECORD, Entry, Record, Store, remove_tree

KIND = "runsc"
# Later releases run programs from this directory, which they look for beside themselves.
SIDECARS = "gvisor-bin"

# Debian 12's own, from 2022, has no mount namespaces.
_OLDEST = "20240729"
# The release in `debian.SUITE`. No other suite has a later one. Raising this makes `setup` upgrade.
_DEBIANS = "20240729"
# Before this one, the signal frame was the wrong size on a processor with AMX (gVisor's commit 03fab9739).
_AMX_FIXED = "20260427"
# From this one, `--allow-suid` makes setuid programs work (gVisor's commit 436301196), and /dev/tty works already.
_HAS_SETUID = "20250820"
_HINT = "Run `fumehood setup`, which fetches one from Debian."


def find(host: HostConfig) -> Path:
    """Return the runsc that the setting names, else the newest that `setup` has installed, else the one on PATH."""
    if host.runsc:
        path = programs.configured(host.runsc, "runsc")
    elif found := _newest_installed(host) or _on_path():
        path = found
    else:
        raise BackendUnavailable("runsc is not installed", _HINT)
    if version(path) < _OLDEST:
        raise BackendUnavailable(f"{path} is from {version(path)}; {_OLDEST} is the oldest that works", _HINT)
    return path


def _newest_installed(host: HostConfig) -> Path | None:
    entries = stored.installed(Store(host.home), KIND) if (host.home / KIND).is_dir() else []
    return entries[0].path / "runsc" if entries else None


def _on_path() -> Path | None:
    return Path(found).resolve() if (found := shutil.which("runsc")) else None


def version(path: Path) -> str:
    """Return the date of the release. `install` records it, since asking runsc would slow each process's first run."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads(path.with_name(RECORD).read_bytes())["runsc_version"])
    return programs.version(path, r"runsc version \S*?(\d{8})", "runsc", _HINT)


def has_setuid(path: Path) -> bool:
    return version(path) >= _HAS_SETUID


def warning(path: Path) -> str | None:
    """Return what is known to go wrong with this runsc on this processor, and the way out."""
    if version(path) >= _AMX_FIXED or "amx_tile" not in probe.cpu().get("flags", "").split():
        return None
    return (
        f"runsc {version(path)} can corrupt a program's AVX registers on this processor, which has Intel's AMX. "
        f"Install gVisor {_AMX_FIXED} or later on PATH and run `fumehood setup`, or use another backend."
    )


def copy(path: Path, directory: Path) -> Record:
    """Copy a release. Its programs refuse to work with those of any other."""
    shutil.copy(path, directory / "runsc")
    if (sidecars := path.with_name(SIDECARS)).is_dir():
        shutil.copytree(sidecars, directory / SIDECARS).chmod(0o755)
    return {"program": "runsc", "runsc_version": version(path)}


def upgrade(host: HostConfig) -> str | None:
    """Describe a later release than the one in use, if `install_upgrade` has one to install."""
    if host.runsc:
        return None
    current, (latest, source) = version(find(host)), _latest()
    return f"runsc {latest} from {source or 'Debian'}" if latest > current else None


def _latest() -> tuple[str, Path | None]:
    with suppress(BackendUnavailable):
        if (path := _on_path()) and version(path) >= _DEBIANS:
            return version(path), path
    return _DEBIANS, None


async def install_upgrade(host: HostConfig, trial: Callable[[], Awaitable[object]]) -> None:
    """Install what `upgrade` describes, and go back to the earlier release if `trial` then fails."""
    store, (latest, source) = Store(host.home), _latest()
    if source is None:
        entry = await _fetch(store, host, latest)
    else:
        entry = await store.ensure(KIND, latest, lambda directory: tasks.in_thread(copy, source, directory))
    try:
        await trial()
    except BaseException:
        store.discard(entry)
        raise


async def install(store: Store, host: HostConfig) -> Entry:
    """Fetch Debian's runsc, which is one static file and so runs on any distribution."""
    return await _fetch(store, host, debian.SUITE)


async def _fetch(store: Store, host: HostConfig, name: str) -> Entry:
    async def build(directory: Path) -> Record:
        with progress.step("Downloading Debian's runsc") as detail:
            await debian.unpack(directory / "tree", ["runsc"], host, detail)
        fields = await tasks.in_thread(copy, directory / "tree/usr/bin/runsc", directory)
        await tasks.in_thread(remove_tree, directory / "tree")
        return fields

    return await store.ensure(KIND, name, build)


def uninstall(store: Store) -> None:
    if entry := store.find(KIND, debian.SUITE):
        store.discard(entry)
