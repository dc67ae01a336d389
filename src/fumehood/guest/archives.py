"""Requests that copy files in and out as tar archives, which keep hard links and extended attributes.

They run in a helper process, whose root no path or link can leave. `tarfile` is slow, so this is imported late.
"""

import contextlib
import io
import os
import stat
import tarfile
from collections.abc import Iterator

from fumehood.guest import layers, paths, transfer
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire.frames import Message
from fumehood.wire.session import CHUNK

_WHITEOUT, _OPAQUE = ".wh.", ".wh..wh..opq"
_XATTR = "SCHILY.xattr."
_HOLE = bytes(CHUNK)


def pack(request: Message, user: User) -> None:
    """Write what is at `path` as a tar archive, in which it is called `name`."""
    archive, top, name = layers.Archive(), request["path"], request["name"]
    if not stat.S_ISDIR((status := os.lstat(top)).st_mode):
        archive.add(name, top, status)
    else:
        for below, status in transfer.walk(top):
            if stat.S_IFMT(status.st_mode) in layers.TYPES:
                with contextlib.suppress(FileNotFoundError):
                    archive.add(name if below == "." else f"{name}/{below}", os.path.join(top, below), status)
    archive.end()


def unpack(request: Message, user: User) -> None:
    """Unpack the tar archive on standard input in the directory `path`."""
    os.chdir(request["path"])
    unpacker = Unpacker(
        owner=user.owner if request.get("as_user") else None,
        keeps_types=bool(request.get("keeps_types")),
        kept={os.path.realpath(each) for each in request["except"]} if request.get("is_layer") else None,
    )
    unpacker.run()


class Unpacker:
    """Unpacks standard input in the working directory.

    With `kept`, it is a layer, whose whiteouts remove anything but those paths. With `keeps_types`, a directory never
    replaces a file, nor a file a directory.
    """

    def __init__(
        self, *, owner: tuple[int, int] | None = None, keeps_types: bool = False, kept: set[str] | None = None
    ) -> None:
        self._owner, self._keeps_types, self._kept = owner, keeps_types, kept
        self._links: set[str] = set()
        self._directories: dict[str, tarfile.TarInfo] = {}

    def run(self) -> None:
        for archive, member in _members():
            try:
                self._add(archive, member)
            except OSError as error:
                raise OSError(error.errno, f"cannot write {member.name[:200]!r}: {error.strerror}") from None
            except (tarfile.TarError, ValueError, OverflowError) as error:
                raise _damaged(error) from None
        for path, member in self._directories.items():  # Filling a directory changes its time.
            if paths.is_directory(path):
                self._set_metadata(path, member)

    def _inside(self, name: str) -> str:
        path = parent = os.path.normpath(name.lstrip("/"))
        while parent := os.path.dirname(parent):
            if parent in self._links:
                raise RequestError(f"the archive's entry {name[:200]!r} leads through one of its own links")
        if path.partition("/")[0] == "..":
            raise RequestError(f"the archive's entry {name[:200]!r} is outside of the destination")
        return path

    def _add(self, archive: tarfile.TarFile, member: tarfile.TarInfo) -> None:
        parent, last = os.path.split(path := self._inside(member.name))
        if self._kept is not None and layers.IS_WHITEOUT in member.pax_headers:
            hidden = os.listdir(parent or ".") if last == _OPAQUE else [last.removeprefix(_WHITEOUT)]
            for name in hidden:
                paths.remove_except(os.path.abspath(os.path.join(parent, name)), self._kept)
            return
        if member.ischr() or member.isblk():
            raise RequestError(f"the archive's entry {member.name[:200]!r} is a device, which a sandbox cannot have")
        if self._kept and not member.isdir() and any(f"{each}/".startswith(f"/{path}/") for each in self._kept):
            return  # It would replace a directory that has a mount in it.
        self._make_room(path, member)
        if member.isdir():
            os.makedirs(path, exist_ok=True)
            self._directories[path] = member
            return
        if member.islnk():  # On gVisor, this changes the file's owner.
            os.link(self._inside(member.linkname), path, follow_symlinks=False)
        elif member.issym():
            os.symlink(member.linkname, path)
            self._links.add(path)
        elif member.isfifo():
            os.mkfifo(path)
        elif content := archive.extractfile(member):
            with open(path, "wb") as file:
                while data := content.read(CHUNK):
                    if data == _HOLE:  # A sparse file could otherwise outgrow the disk that it came from.
                        file.seek(CHUNK, os.SEEK_CUR)
                    else:
                        file.write(data)
                if member.size >= CHUNK:
                    file.truncate()
        self._set_metadata(path, member)

    def _make_room(self, path: str, member: tarfile.TarInfo) -> None:
        if not os.path.lexists(path):
            os.makedirs(os.path.dirname(path) or ".", 0o755, exist_ok=True)
            return
        is_directory = paths.is_directory(path)
        if is_directory != member.isdir() and (self._keeps_types or path == "."):
            kinds = ("directory", "file") if is_directory else ("file", "directory")
            raise RequestError(f"cannot overwrite the {kinds[0]} {path[:200]!r} with a {kinds[1]}")
        if not (is_directory and member.isdir()) and os.path.abspath(path)[1:] not in transfer.SHADOWED:
            paths.remove(path)
            self._links.discard(path)

    def _set_metadata(self, path: str, member: tarfile.TarInfo) -> None:
        transfer.set_owner(path, *(self._owner or (member.uid, member.gid)))
        if not os.path.islink(path):
            os.chmod(path, stat.S_IMODE(member.mode))
        for key, value in member.pax_headers.items():
            if key.startswith(_XATTR):
                with contextlib.suppress(OSError):  # Not every file system has extended attributes.
                    os.setxattr(path, key.removeprefix(_XATTR), os.fsencode(value), follow_symlinks=False)
        os.utime(path, (member.mtime, member.mtime), follow_symlinks=False)


class _StrictMember(tarfile.TarInfo):
    """`tarfile` takes a damaged header for the end of the archive, unless it is the first."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> "_StrictMember":
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ in ("EOFHeaderError", "EmptyHeaderError"):
                raise
            raise _damaged(error) from None


def _members() -> Iterator[tuple[tarfile.TarFile, tarfile.TarInfo]]:
    with io.BufferedReader(io.FileIO(0, closefd=False), CHUNK) as source:
        try:
            if source.peek(1):
                with tarfile.open(fileobj=source, mode="r|", encoding="utf-8", tarinfo=_StrictMember) as archive:
                    while member := archive.next():
                        archive.members.clear()  # type: ignore[attr-defined]
                        yield archive, member
        except (tarfile.TarError, ValueError) as error:
            raise _damaged(error) from None
        while source.read(CHUNK):
            pass


def _damaged(error: Exception) -> RequestError:
    return RequestError(f"the archive is damaged, or is not a tar file: {error}")


TASKS = {"tar": pack, "untar": unpack}
