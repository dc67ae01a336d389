"""Requests for the mounts of one build step. They run in a helper process that keeps the agent's privilege to mount.

A mount's files are kept in the overlay's own /dev. That is on the sandbox's disk, but commands see another /dev over
it, and no layer includes it. A secret is kept in memory instead.
"""

import contextlib
import os
from collections.abc import Iterator

from fumehood.guest import archives, linux, mounts, paths
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire.frames import Message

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
        os.chdir(place)
        archives.Unpacker().run()
        os.chdir("/")
        made = _make_mount_point(target, is_directory=os.path.isdir(f"{place}/{_TOP}"))
        with open(f"{hidden}/paths", "wb") as file:
            file.write(b"\0".join(map(os.fsencode, [target, *made])))
        mounts.bind(f"{place}/{_TOP}", target, is_writable=not request["read_only"])
        if request["in_memory"]:
            linux.unmount(place)


def save(request: Message, user: User) -> None:
    """Write what is at `target` as a tar file that `mount` takes."""
    archives.pack({"path": os.path.realpath(request["target"]), "name": _TOP}, user)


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


TASKS = {"step_mount": mount, "step_save": save, "step_unmount": unmount}
