"""Requests that export the changes to the image. They run in a helper process whose root is the agent's /run.

This module is imported late, since `tarfile` is slow to load.
"""

import contextlib
import errno
import marshal
import os
import stat
import tarfile
from collections.abc import Iterator

from fumehood.guest import linux, paths, transfer
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire.frames import Message
from fumehood.wire.session import CHUNK

_UPPER, _LOWER, _MERGED, _DISK, _SEEN = "/scratch/upper", "/image", "/root", "/disk", "/seen"
IS_WHITEOUT = "FUMEHOOD.whiteout"  # A header, since an ordinary file can have the name of a whiteout.
TYPES = {
    stat.S_IFREG: tarfile.REGTYPE,
    stat.S_IFDIR: tarfile.DIRTYPE,
    stat.S_IFLNK: tarfile.SYMTYPE,
    stat.S_IFIFO: tarfile.FIFOTYPE,
}


def enter() -> None:
    os.chroot("/run")


def changes(request: Message, user: User) -> None:
    """Write an OCI layer with the changes since the previous call. The first call writes an empty layer."""
    before, is_first = {}, not os.path.exists(_SEEN)
    if not is_first:
        with open(_SEEN, "rb") as file:
            before = marshal.load(file)
    now, replaced, archive = {}, set(), Archive()
    for name, path, status, opaque in _walk_upper_layer():
        now[name] = signature = (opaque, status.st_ino, status.st_mode, status.st_size, status.st_ctime_ns)
        # Moving a directory changes no timestamp below it.
        if (opaque and before.get(name, ())[:2] != signature[:2]) or os.path.dirname(name) in replaced:
            replaced.add(name)
        if is_first or (before.get(name) == signature and name not in replaced):
            continue
        archive.add(name, path, status)
        if opaque and name in replaced:
            archive.add_whiteout(name, ".wh..wh..opq")
    for name in sorted(before.keys() - now.keys()):
        parent, last = os.path.split(name)
        if not parent or stat.S_ISDIR(now.get(parent, (0, 0, 0))[2]):
            archive.add_whiteout(parent, f".wh.{last}")
    with open(_SEEN, "wb") as file:
        marshal.dump(now, file)
    archive.end()


def upper(request: Message, user: User) -> None:
    """Write an OCI layer with all the changes, apart from those at the paths in `except`. Programs may be running."""
    archive = Archive()
    for name, path, status, opaque in _walk_upper_layer(_resolved(request["except"])):
        with contextlib.suppress(FileNotFoundError):
            archive.add(name, path, status)
        if opaque:
            archive.add_whiteout(name, ".wh..wh..opq")
    archive.end()


def diff(request: Message, user: User) -> None:
    """Write a line for each path that `upper` would include, with how it differs from the image."""
    for name, path, status, opaque in _walk_upper_layer(_resolved(request["except"])):
        if opaque and paths.is_directory(lower := f"{_LOWER}/{name}"):
            for child in set(os.listdir(lower)) - set(os.listdir(path)):
                transfer.write_line({"name": f"{name}/{child}", "kind": "deleted"})
        was_there, is_there = os.path.lexists(f"{_LOWER}/{name}"), not stat.S_ISCHR(status.st_mode)
        if was_there or is_there:
            kind = "deleted" if not is_there else "modified" if was_there else "created"
            transfer.write_line({"name": name, "kind": kind})


def _resolved(names: list[str]) -> tuple[str, ...]:
    """Follow the links in the workload's paths, as it would."""
    os.chdir("/")
    os.chroot(_MERGED)
    resolved = tuple(os.path.realpath(each)[1:] for each in names)
    os.chroot(".")
    return resolved


def _walk_upper_layer(left_out: tuple[str, ...] = ()) -> Iterator[tuple[str, str, os.stat_result, bool]]:
    """Yield the upper layer's entries, parents first, each with whether it hides the image's directory."""
    pending = [(name, _UPPER) for name in os.listdir(_UPPER) if name != "dev"]  # See step_mounts.py.
    while pending:
        name, top = pending.pop()
        if name in transfer.SHADOWED or name in left_out:
            continue
        try:
            status, opaque = os.lstat(path := f"{top}/{name}"), False
            if stat.S_ISDIR(status.st_mode):
                # The contents of a directory that was renamed from the image are visible only through the overlay.
                is_renamed = top == _UPPER and "trusted.overlay.redirect" in paths.xattr_names(path)
                opaque = is_renamed or (top == _UPPER and transfer.is_opaque(path))
                top = _MERGED if is_renamed else top
                pending += [(f"{name}/{child}", top) for child in os.listdir(f"{top}/{name}")]
        except FileNotFoundError:
            continue
        yield name, path, status, opaque


def enter_with_disk() -> None:
    os.mkdir(f"/run{_DISK}")
    try:
        linux.mount("/dev/vdd", f"/run{_DISK}", "ext4", linux.MS_RDONLY | linux.MS_NOSUID | linux.MS_NODEV)
    except OSError as error:
        reason = "it was not unmounted cleanly" if error.errno == errno.EROFS else "it is damaged or cut short"
        raise RequestError(f"the disk does not mount: {reason}") from None
    enter()


def disk(request: Message, user: User) -> None:
    archive = Archive()
    for name, status in transfer.walk(_DISK):
        if stat.S_IFMT(status.st_mode) in TYPES and not (name == "lost+found" and not os.listdir(f"{_DISK}/{name}")):
            archive.add(name, f"{_DISK}/{name}", status)
    archive.end()


class Archive:
    def __init__(self) -> None:
        self._names: dict[tuple[int, int], str] = {}
        self._output = open(1, "wb", buffering=CHUNK, closefd=False)  # noqa: SIM115

    def add(self, name: str, path: str, status: os.stat_result) -> None:
        """Add a file. One that a layer cannot hold (a whiteout, a device or a socket) is recorded as a deletion."""
        if (kind := TYPES.get(stat.S_IFMT(status.st_mode))) is None:
            self.add_whiteout(os.path.dirname(name), f".wh.{os.path.basename(name)}")
            return
        member = tarfile.TarInfo(name)
        member.type, member.mode, member.mtime = kind, stat.S_IMODE(status.st_mode), max(0, int(status.st_mtime))
        member.uid, member.gid = status.st_uid, status.st_gid
        if first := self._names.get(inode := (status.st_dev, status.st_ino)):
            member.type, member.linkname = tarfile.LNKTYPE, first
        elif kind == tarfile.SYMTYPE:
            member.linkname = os.readlink(path)
        else:
            member.size = status.st_size if kind == tarfile.REGTYPE else 0
            wanted = (each for each in paths.xattr_names(path) if ".overlay." not in each)
            member.pax_headers = {f"SCHILY.xattr.{each}": os.fsdecode(os.getxattr(path, each)) for each in wanted}
        if left := member.size:
            # It is opened before anything is written, since it may have gone. It may also have become a FIFO.
            with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb", buffering=0) as file:
                self._header(member)
                while left:
                    left -= self._output.write(file.read(min(left, CHUNK)) or bytes(min(left, CHUNK)))
            self._output.write(bytes(-member.size % tarfile.BLOCKSIZE))
        else:
            self._header(member)
        if status.st_nlink > 1 and kind != tarfile.DIRTYPE:
            self._names.setdefault(inode, name)

    def add_whiteout(self, directory: str, name: str) -> None:
        member = tarfile.TarInfo(os.path.join(directory, name))
        member.pax_headers = {IS_WHITEOUT: "1"}
        self._header(member)

    def _header(self, member: tarfile.TarInfo) -> None:
        self._output.write(member.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape"))

    def end(self) -> None:
        self._output.write(bytes(2 * tarfile.BLOCKSIZE))
        self._output.flush()


TASKS = {"changes": (changes, enter), "upper": (upper, enter), "diff": (diff, enter), "disk": (disk, enter_with_disk)}
