"""Copies files as `docker cp` does, except that nothing downloaded leads to other files of the host."""

import os
import posixpath
import tarfile
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

from fumehood import InvalidInput, aio
from fumehood._util import tasks

_UNPACK = 'mkdir -p -- "$1" && exec tar -xpf - -C "$1"'


async def upload(sandbox: aio.Sandbox, sources: Mapping[str, Path], directory: str) -> None:
    """`files.upload` would give the tests to the agent's user, and skip a file whose size and time are unchanged."""

    def owned_by_root(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return member

    def pack() -> None:
        with tarfile.open(fileobj=archive, mode="w") as tar:
            for name, path in sources.items():
                tar.add(path, name, filter=owned_by_root)
        archive.seek(0)

    with tempfile.TemporaryFile() as archive:
        await tasks.in_thread(pack)
        result = await sandbox.exec(["sh", "-c", _UNPACK, "sh", directory], stdin=archive, cwd="/", user="0:0")
    if not result.ok:
        cause = f"files could not be copied to {directory}: {result.stderr.strip()[-2000:]}"
        raise InvalidInput(cause, "The image needs sh, mkdir and tar, and the sandbox's disk needs room.")


async def download(sandbox: aio.Sandbox, source: str, target: Path, warn: Callable[[str], None]) -> None:
    try:
        await sandbox.files.download(posixpath.join("/", source), target, git=True)
    finally:  # Harbor reads and writes there without looking for links.
        for link in await tasks.in_thread(_remove_outward_links, target):
            warn(f"The link {link!r} in {source} was not downloaded, because it may lead out of that directory.")


def _remove_outward_links(top: Path) -> list[str]:
    removed = []
    for parent, directories, files in () if top.is_symlink() else os.walk(top):
        for path in (Path(parent, name) for name in (*directories, *files)):
            if path.is_symlink() and not _stays_inside(path.readlink(), len(path.relative_to(top).parts) - 1):
                path.unlink()
                removed.append(str(path.relative_to(top)))
    return removed


def _stays_inside(destination: Path, depth: int) -> bool:
    """A `..` is safe only at the start. After a name, which may be a link itself, it could lead anywhere."""
    ups = destination.parts.count("..")
    return not destination.is_absolute() and ups <= depth and ".." not in destination.parts[ups:]
