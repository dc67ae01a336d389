"""Input files: checked before a sandbox starts, then streamed into it whatever their size."""

import os
import posixpath
import stat
from collections.abc import AsyncIterator, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from fumehood.agent_client import calls
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.model.values import InputFiles
from fumehood.plugins import File
from fumehood.wire import bundle
from fumehood.wire.session import LARGE_CHUNK

BYTES = (bytes, bytearray, memoryview)
_MAX_VIRTUAL_FILE = 64 << 20
_READING = os.O_RDONLY | getattr(os, "O_BINARY", 0)


def encode(text: str, what: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError as error:
        raise InvalidInput(f"{what} is not valid text: {error.reason}", "Remove the lone surrogate.") from None


def guest_path(name: object, what: str, *, normalize: bool = True) -> str:
    name = os.fspath(name) if isinstance(name, os.PathLike) else name
    if not isinstance(name, str) or not name or "\0" in name or len(encode(name, what)) >= 4096:
        raise InvalidInput(f"{name!r:.80} cannot be {what}", "Give a path as text, under 4096 bytes and with no NUL.")
    return posixpath.normpath(name) if normalize else name


def open_host_file(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: OSError) -> Exception:
    if isinstance(error, FileNotFoundError):
        return NotFound(f"there is no file {path}", "Check the path, which is on the host.")
    return InvalidInput(f"cannot read {path}: {error.strerror}", "Name a file that this user can read.")


def plan_files(files: InputFiles) -> list[File]:
    """Check every input before a sandbox starts. A host directory stands for everything in it."""
    if not isinstance(files, Mapping):
        raise InvalidInput(f"files cannot be a {type(files).__name__}", 'Map names to content: {"in.csv": b"..."}.')
    planned: list[File] = []
    for key, content in files.items():
        name = guest_path(key, "the name of an input file")
        if isinstance(content, os.PathLike):
            planned += _host_files(name, Path(content), follow=True)
        elif isinstance(content, (str, *BYTES)):
            planned.append(File(name, 0o644, encode(content, name) if isinstance(content, str) else bytes(content)))
        else:
            raise InvalidInput(f"{name} cannot hold a {type(content).__name__}", "Give bytes, text or a host Path.")
    return planned


def _host_files(name: str, path: Path, *, follow: bool = False) -> Iterator[File]:
    try:
        # A link in a directory stays a link, so it never brings in a file that the caller did not name.
        if not follow and path.is_symlink():
            yield File(name, stat.S_IFLNK, os.fsencode(os.readlink(path)))
            return
        status = path.stat()
        mode = status.st_mode
        if stat.S_ISDIR(mode):
            yield File(name, mode, b"")
            for child in sorted(path.iterdir()):
                yield from _host_files(posixpath.normpath(f"{name}/{child.name}"), child)
        elif stat.S_ISREG(mode):
            with path.open("rb") as file:
                # Files in /proc and /sys do not know their own size.
                virtual = status.st_blocks == 0 and status.st_size <= 4096
                yield File(name, mode, file.read(_MAX_VIRTUAL_FILE) if virtual else path)
        else:
            raise InvalidInput(f"{path} is not a file or a directory", "Pass a pipe or a device as stdin instead.")
    except OSError as error:
        raise unreadable(path, error) from None


def bundle_of(files: list[File]) -> AsyncIterator[bytes]:
    is_small = sum(file.size + len(file.name) for file in files) <= calls.SMALL_INPUT
    return calls.Whole(b"".join(_bundle_pieces(files))) if is_small else coalesced(_bundle_pieces(files))


def _bundle_pieces(files: list[File]) -> Iterator[bytes]:
    for file in files:
        yield bundle.Entry(file.name, file.mode, size := file.size).encode()
        yield from [file.content] if isinstance(file.content, bytes) else read_host_file(file.content, size)


def read_host_file(path: str | Path, size: int) -> Iterator[bytes]:
    """Yield exactly `size` bytes. A file object would double the system calls for a small file."""
    try:
        fd = os.open(path, _READING)
        try:
            while size:
                if not (data := os.read(fd, min(size, LARGE_CHUNK))):
                    raise InvalidInput(f"{path} shrank while it was read", "Try again once it is written.")
                size -= len(data)
                yield data
        finally:
            os.close(fd)
    except OSError as error:
        raise unreadable(Path(path), error) from None


async def coalesced(pieces: Iterator[bytes]) -> AsyncIterator[bytes]:
    """Join small pieces, so that many small files travel in one frame."""
    pending: list[bytes] = []
    size = 0
    for piece in pieces:
        if size + len(piece) > LARGE_CHUNK:
            yield b"".join(pending)
            pending, size = [], 0
        pending.append(piece)
        size += len(piece)
    yield b"".join(pending)
