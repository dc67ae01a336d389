"""Converts between a volume's files and a bundle, for a volume that is copied and for one in the first format."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from fumehood.agent_client import messages
from fumehood.model.errors import LimitExceeded
from fumehood.sandbox.volumes import directory
from fumehood.sandbox.volumes.directory import File
from fumehood.wire import bundle
from fumehood.wire.session import LARGE_CHUNK
from fumehood.wire.volume import MAX_DEPTH, TREE, UNLINKED


def pack(path: Path, into: Path, max_bytes: int) -> None:
    with directory.opened(path, [TREE]) as top, into.open("wb") as output:
        for names, file in directory.walk(top):
            status, target = file.status, file.target() if file.is_link else b""
            if stat.S_ISSOCK(status.st_mode):
                continue
            size = status.st_size if stat.S_ISREG(status.st_mode) else 0
            if output.tell() + size > max_bytes:  # A sparse file counts in full.
                cause = f"the volume {path.name!r} must be copied in here, and does not fit"
                raise LimitExceeded(cause, "Raise disk_mib, or use a backend that can mount it.")
            entry = bundle.Entry("/".join(names) or ".", status.st_mode, size or len(target), status.st_mtime_ns)
            uid, gid = file.owner()
            output.write(entry._replace(uid=uid, gid=gid).encode() + target)
            source = file.open() if size else -1
            for start in range(0, size, LARGE_CHUNK):
                wanted = min(LARGE_CHUNK, size - start)
                output.write(os.read(source, wanted).ljust(wanted, b"\0"))  # Its writer may have shortened it.


def unpack(source: Path, path: Path) -> None:
    """Make the volume's files those of the bundle. Each is replaced whole, since other sandboxes may be reading."""
    kept, directories = set(), []
    with source.open("rb") as data:
        for entry in _entries(data):
            kept.add(names := () if entry.name == "." else tuple(entry.name.split("/")))
            if stat.S_ISDIR(entry.mode):
                directories.append((names, entry))
            if names:
                with directory.opened(path, [TREE, *names[:-1]]) as parent:
                    _place(path, parent, names[-1], entry, data)
    for names, entry in reversed(directories):
        with directory.opened(path, [TREE, *names]) as file:
            for name in (each.name for each in file.entries() if (*names, each.name) not in kept):
                with ExitStack() as stack:
                    directory.remove_all(file.child(name, stack))
            os.fsync(file.open())
            _describe(file, entry)


def check(source: Path) -> None:
    """Raise unless only the host's disk could make `unpack` fail."""
    directories: set[str] = {""}
    with source.open("rb") as data:
        for entry in _entries(data):
            parent, _, name = entry.name.rpartition("/")
            is_known = stat.S_IFMT(entry.mode) in (stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK, stat.S_IFIFO)
            if not is_known or parent not in directories or entry.name in directories or len(os.fsencode(name)) > 255:
                raise messages.protocol_error("a volume's files do not form a tree")
            if entry.name.count("/") >= MAX_DEPTH - 1:
                raise LimitExceeded(f"a volume's directories may be {MAX_DEPTH - 1} deep", "Remove the deepest.")
            if stat.S_ISDIR(entry.mode):
                directories.add(entry.name)


def _entries(data: BinaryIO) -> Iterator[bundle.Entry]:
    while header := data.read(bundle.HEADER.size):
        entry = bundle.take_entry(bytearray(header + data.read(int.from_bytes(header[:2]))))
        is_plain = entry and messages.is_safe(entry.name) and not entry.mode >> 16
        if not entry or not is_plain or (not stat.S_ISREG(entry.mode) and entry.size >= messages.MAX_NAME):
            raise messages.protocol_error("a volume's files are malformed")
        end = data.tell() + entry.size
        if end > os.fstat(data.fileno()).st_size:
            raise messages.protocol_error("a volume's files end in the middle of one")
        yield entry
        data.seek(end)


def _place(path: Path, parent: File, name: str, entry: bundle.Entry, data: BinaryIO) -> None:
    with suppress(FileNotFoundError):
        if (old := parent.child(name)).is_directory == stat.S_ISDIR(entry.mode) is True:
            return
        if old.is_directory or stat.S_ISDIR(entry.mode):
            directory.remove_all(old)
    if stat.S_ISDIR(entry.mode):
        parent.make(name, entry.mode)
        return
    with directory.opened(path, [UNLINKED]) as unlinked:
        file = unlinked.make(os.urandom(8).hex(), entry.mode, data.read(entry.size * stat.S_ISLNK(entry.mode)))
        if stat.S_ISREG(entry.mode):
            with open(file.open(to_write=True), "wb", closefd=False) as output:
                for start in range(0, entry.size, LARGE_CHUNK):
                    output.write(data.read(min(LARGE_CHUNK, entry.size - start)))
                output.flush()
                os.fsync(output.fileno())
        _describe(file, entry)
        file.move(parent, name)


def _describe(file: File, entry: bundle.Entry) -> None:
    with suppress(OSError):  # The content matters more than an owner that this host cannot record.
        file.set_owner(entry.uid, entry.gid)
    file.set_mode(entry.mode)
    file.set_times(entry.mtime_ns, entry.mtime_ns)
