"""Finding Firecracker and its jailer on the host, and fetching the official release."""

import asyncio
import hashlib
import io
import platform
import re
import shutil
from pathlib import Path

from fumehood._util import programs, progress
from fumehood.config import HostConfig
from fumehood.model.errors import BackendUnavailable, BuildFailed
from fumehood.storage import programs as stored
from fumehood.storage.store import Entry, Record, Store

KIND = "firecracker"
VERSION = "v1.17.0"
SHA256 = {
    "x86_64": "06094a1108ae9e82aa4c23a775aa92758f53f1175d422270d9d6162cb9ade558",
    "aarch64": "e351ebe4f7a16b5873bbd51005d2e6767103cff4d5ebc829df2d3f95a93e2256",
}

_OLDEST = "1.12"
_BROKEN = ("1.16.0", "1.16.1")
_SYSTEM_DIRECTORY = Path("/opt/firecracker")
_MAX_DOWNLOAD = 100 << 20
_HINT = "Run `fumehood setup`, which fetches it."


def find_firecracker(host: HostConfig) -> Path:
    path = _locate("firecracker", host.firecracker, _newest_installed(host) or host.home / KIND / VERSION)
    if version(path) in _BROKEN:
        cause = f"{path} is Firecracker {version(path)}, in which a sandbox stops answering after a pause"
        setting = "Remove the firecracker setting. " if host.firecracker else ""
        raise BackendUnavailable(cause, f"{setting}Run `fumehood setup`, which fetches {VERSION}.")
    if _numbers(version(path)) < _numbers(_OLDEST):
        raise BackendUnavailable(f"{path} is version {version(path)}; {_OLDEST} is the oldest that works", _HINT)
    return path


def _newest_installed(host: HostConfig) -> Path | None:
    """An earlier release's Firecracker stays in use until `setup` has run again."""
    entries = stored.installed(Store(host.home), KIND) if (host.home / KIND).is_dir() else []
    return entries[0].path if entries else None


def is_outdated(host: HostConfig) -> bool:
    """Return whether the Firecracker in use is one that `setup` installed before the pin changed."""
    newest = None if host.firecracker else _newest_installed(host)
    return newest is not None and _numbers(newest.name) < _numbers(VERSION)


def find_jailer(host: HostConfig, firecracker: Path) -> Path:
    path = _locate("jailer", host.jailer, firecracker.parent, firecracker.name.replace("firecracker", "jailer"))
    if version(path) != version(firecracker):
        raise BackendUnavailable(f"{path} and {firecracker} are different versions", _HINT)
    return path


def _locate(name: str, setting: Path | None, preferred: Path, preferred_name: str | None = None) -> Path:
    if setting:
        return programs.configured(setting, name)
    places = [preferred / preferred_name] if preferred_name and name in preferred_name else [preferred / name]
    places += [Path(on_path)] if (on_path := shutil.which(name)) else []
    places += [_SYSTEM_DIRECTORY / name, _SYSTEM_DIRECTORY / "bin" / name]
    places += sorted(_SYSTEM_DIRECTORY.glob(f"**/{name}-v*-{platform.machine()}"), reverse=True)
    for path in filter(programs.is_executable, places):
        return path.resolve()
    raise BackendUnavailable(f"{name} is not installed", _HINT)


def version(path: Path) -> str:
    return programs.version(path, r"\w+ v(\d+\.\d+\.\d+)", "Firecracker", _HINT)


def identity(path: Path) -> str:
    """Return what a snapshot depends on. Snapshots store this text, so its format must not change."""
    return f"{_numbers(version(path))} {path.stat().st_size}"


def can_skip_sync(fingerprint: str | None) -> bool:
    """Return whether the Firecracker with this identity has `sync_snapshot_files`. Others refuse that field."""
    return _numbers(fingerprint or "")[:2] >= (1, 17)


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)))


async def install(store: Store, host: HostConfig) -> Entry:
    if (machine := platform.machine()) not in SHA256:
        raise BuildFailed(f"Firecracker has no release for {machine}", "Use another backend.")
    build_name = f"{VERSION}-{machine}"
    url = f"{host.firecracker_mirror.rstrip('/')}/{VERSION}/firecracker-{build_name}.tgz"

    async def build(directory: Path) -> Record:
        with progress.step(f"Downloading Firecracker {VERSION}"):
            _unpack(await asyncio.to_thread(_download, url, SHA256[machine]), build_name, directory)
        return {"version": VERSION}

    return await store.ensure(KIND, VERSION, build)


def _download(url: str, checksum: str) -> bytes:
    import http.client
    import urllib.error
    import urllib.request

    hint = "Try again, set firecracker_mirror, or put firecracker and jailer on PATH."
    try:
        with urllib.request.urlopen(url, timeout=30) as reply:
            archive: bytes = reply.read(_MAX_DOWNLOAD)
    except (OSError, ValueError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()
        raise BuildFailed(f"cannot download {url}: {error}", hint) from None
    if (digest := hashlib.sha256(archive).hexdigest()) != checksum:
        raise BuildFailed(f"{url} has the checksum {digest}, not {checksum}, so it was not installed", hint)
    return archive


def _unpack(archive: bytes, build_name: str, directory: Path) -> None:
    import tarfile

    with tarfile.open(fileobj=io.BytesIO(archive)) as members:
        for name in ("firecracker", "jailer"):
            member = members.extractfile(f"release-{build_name}/{name}-{build_name}")
            assert member is not None
            (directory / name).write_bytes(member.read())
            (directory / name).chmod(0o755)
