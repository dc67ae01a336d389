"""Finding Firecracker and its jailer on the host, and fetching the official release."""

import asyncio
import hashlib
import io
import shutil
from pathlib import Path

from fumehood._util import programs, progress
from fumehood.config import HostConfig
from fumehood.model.errors import BackendUnavailable, BuildFailed
from fumehood.storage.store import Entry, Record, Store

# 1.16.0 and 1.16.1 hang vsock after a pause.
VERSION = "v1.15.1"
SHA256 = "d4a32ab2322d887ca1bc4a4e7afa9cc35393e6362dfc2b3becb389d362e4275a"

_OLDEST = "1.12"
_SYSTEM_DIRECTORY = Path("/opt/firecracker")
_MAX_DOWNLOAD = 100 << 20
_HINT = "Run `fumehood setup`, which fetches it."


def find_firecracker(host: HostConfig) -> Path:
    path = _locate("firecracker", host.firecracker, host.home / "firecracker" / VERSION)
    if _numbers(version(path)) < _numbers(_OLDEST):
        raise BackendUnavailable(f"{path} is version {version(path)}; {_OLDEST} is the oldest that works", _HINT)
    return path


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
    places += sorted(_SYSTEM_DIRECTORY.glob(f"**/{name}-v*-x86_64"), reverse=True)
    for path in filter(programs.is_executable, places):
        return path.resolve()
    raise BackendUnavailable(f"{name} is not installed", _HINT)


def version(path: Path) -> str:
    return programs.version(path, r"\w+ v(\d+\.\d+\.\d+)", "Firecracker", _HINT)


def identity(path: Path) -> str:
    """Return what a snapshot depends on. Snapshots store this text, so its format must not change."""
    return f"{_numbers(version(path))} {path.stat().st_size}"


def _numbers(dotted: str) -> tuple[int, ...]:
    return tuple(map(int, dotted.split(".")))


async def install(store: Store, host: HostConfig) -> Entry:
    url = f"{host.firecracker_mirror.rstrip('/')}/{VERSION}/firecracker-{VERSION}-x86_64.tgz"

    async def build(directory: Path) -> Record:
        with progress.step(f"Downloading Firecracker {VERSION}"):
            _unpack(await asyncio.to_thread(_download, url), directory)
        return {"version": VERSION}

    return await store.ensure("firecracker", VERSION, build)


def _download(url: str) -> bytes:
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
    if (digest := hashlib.sha256(archive).hexdigest()) != SHA256:
        raise BuildFailed(f"{url} has the checksum {digest}, not {SHA256}, so it was not installed", hint)
    return archive


def _unpack(archive: bytes, directory: Path) -> None:
    import tarfile

    with tarfile.open(fileobj=io.BytesIO(archive)) as members:
        for name in ("firecracker", "jailer"):
            member = members.extractfile(f"release-{VERSION}-x86_64/{name}-{VERSION}-x86_64")
            assert member is not None
            (directory / name).write_bytes(member.read())
            (directory / name).chmod(0o755)
