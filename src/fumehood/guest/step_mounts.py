"""Requests for the mounts of one build step. They run in a helper process that keeps the agent's privilege to mount.

A mount's files are kept in the overlay's own /dev. That is on the sandbox's disk, but commands see another /dev over
it, and no layer includes it. A secret is kept in memory instead.
"""

import contextlib
import os
import stat
import tarfile
from collections.abc import Iterator

from fumehood.guest import layers, linux, mounts, paths, transfer
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire.frames import Message
from fumehood.wire.session import CHUNK

_VIEW = "/dev/.step"
_TOP = "top"  # In an archive, the name of the file or directory that is mounted.


def mount(request: Message, user: User) -> None:
    """Unpack the tar file on standard input, and mount it at `target`."""
    if (target := os.path.realpath(request["target"])) == "/":
        raise RequestError("the target is the root directory")
    with _hidden_directory(request["number"]) as hidden:
        os.mkdir(hidden)
        if request["in_memory"]:
            os.mkdir(place := f"{hidden}/memory")
            linux.mount("tmpfs", place, "tmpfs", 0, f"size={request['size']}")
        else:
            place = hidden
        _unpack(place)
        made = _make_mount_point(target, is_directory=os.path.isdir(f"{place}/{_TOP}"))
        with open(f"{hidden}/paths", "wb") as file:
            file.write(b"\0".join(map(os.fsencode, [target, *made])))
        mounts.bind(f"{place}/{_TOP}", target, is_writable=not request["read_only"])
        if request["in_memory"]:
            linux.unmount(place)


def save(request: Message, user: User) -> None:
    """Write what is at `target` as a tar file that `mount` takes."""
    archive, top = layers.Archive(), os.path.realpath(request["target"])
    archive.add(_TOP, top, os.lstat(top))
    for name, status in transfer.walk(top) if os.path.isdir(top) else ():
        if name not in ("", ".") and stat.S_IFMT(status.st_mode) in layers.TYPES:
            archive.add(f"{_TOP}/{name}", f"{top}/{name}", status)
    archive.end()


def unmount(request: Message, user: User) -> None:
    """Remove a mount, its files, and the mount point if it was made for it."""
    with _hidden_directory(request["number"]) as hidden:
        with open(f"{hidden}/paths", "rb") as file:
            target, *made = map(os.fsdecode, file.read().split(b"\0"))
        try:
            linux.unmount(target)
        except OSError:  # A later step must not find it somewhere else.
            raise RequestError("the command moved or unmounted it") from None
        for path in made:
            with contextlib.suppress(OSError):  # The command may have put something in a parent.
                (os.rmdir if paths.is_directory(path) else os.unlink)(path)
        paths.remove(hidden)


@contextlib.contextmanager
def _hidden_directory(number: int) -> Iterator[str]:
    os.mkdir(_VIEW)
    linux.mount("/", _VIEW, flags=linux.MS_BIND)  # This leaves out whatever is mounted below the root.
    try:
        yield f"{_VIEW}/dev/.mount-{number}"
    finally:
        linux.unmount(_VIEW)
        os.rmdir(_VIEW)


def _make_mount_point(target: str, *, is_directory: bool) -> list[str]:
    """Return the paths that had to be created, deepest first."""
    missing, path = [], target
    while not os.path.lexists(path):
        missing.append(path)
        path = os.path.dirname(path)
    if not missing and os.path.isdir(target) != is_directory:
        raise RequestError("a file cannot cover a directory, nor a directory a file")
    for path in reversed(missing):
        if path == target and not is_directory:
            os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644))
        else:
            os.mkdir(path, 0o755)
    return missing


def _unpack(place: str) -> None:
    directories = []
    with open(0, "rb", buffering=CHUNK, closefd=False) as source:
        with tarfile.open(fileobj=source, mode="r|", encoding="utf-8") as archive:
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                path = f"{place}/{member.name}"
                if member.isdir():
                    os.mkdir(path)
                    directories.append((path, member))
                    continue
                if member.islnk():  # On gVisor, this changes the file's owner.
                    os.link(f"{place}/{member.linkname}", path, follow_symlinks=False)
                elif member.issym():
                    os.symlink(member.linkname, path)
                elif member.isfifo():
                    os.mkfifo(path)
                elif content := archive.extractfile(member):
                    with open(path, "xb") as file:
                        while data := content.read(CHUNK):
                            file.write(data)
                _set_metadata(path, member)
        source.read()
    for path, member in directories:  # Filling a directory changes its time.
        _set_metadata(path, member)


def _set_metadata(path: str, member: tarfile.TarInfo) -> None:
    os.lchown(path, member.uid, member.gid)
    if not os.path.islink(path):
        os.chmod(path, member.mode)
    for key, value in member.pax_headers.items():
        if key.startswith("SCHILY.xattr."):
            with contextlib.suppress(OSError):  # Not every file system has extended attributes.
                os.setxattr(path, key.removeprefix("SCHILY.xattr."), os.fsencode(value), follow_symlinks=False)
    os.utime(path, (member.mtime, member.mtime), follow_symlinks=False)


TASKS = {"step_mount": mount, "step_save": save, "step_unmount": unmount}
