"""Reading a tar file into a tree. It is hostile input, whoever wrote it."""

import base64
import hashlib
import io
import posixpath
import stat
import tarfile
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from fumehood.images.files import compression
from fumehood.images.files.tree import PIECE, Content, Node, Tree, is_kept
from fumehood.model.errors import InvalidInput

WHITEOUT, OPAQUE = ".wh.", ".wh..wh..opq"

_MAX_HEADERS = 1 << 20  # Of one entry. `tarfile` would read any size into memory.
_MAX_XATTR = 64 << 10
_MAX_PADDING = 16 << 20
_KINDS = {tarfile.DIRTYPE: stat.S_IFDIR, tarfile.SYMTYPE: stat.S_IFLNK, tarfile.FIFOTYPE: stat.S_IFIFO}


class _Source:
    """What `tarfile` reads: it goes only forward, hashes all that passes, and has a budget."""

    def __init__(self, stream: io.BufferedIOBase, algorithm: str) -> None:
        self._stream, self._at = stream, 0
        self.digest = hashlib.new(algorithm)
        self.budget = _MAX_HEADERS
        self.last = b""

    def read(self, size: int) -> bytes:
        self.budget -= size
        if self.budget < 0 or size < 0:
            raise tarfile.TarError("a header is too long")
        data = self._stream.read(size)
        while len(data) < size and (more := self._stream.read(size - len(data))):
            data += more
        self.digest.update(data)
        self._at, self.last = self._at + len(data), data
        return data

    def tell(self) -> int:
        return self._at

    def seek(self, position: int) -> None:
        if position < self._at:
            raise tarfile.TarError("an entry points backwards")
        while self._at < position:
            if not self.read(min(PIECE, position - self._at)):
                raise tarfile.TarError("it ends inside an entry")


def add(
    tree: Tree, pieces: Iterator[bytes], spool: Path, what: str, *, whiteouts: bool = True, algorithm: str = "sha256"
) -> str:
    """Lay it over the tree, with its files' content appended to `spool`. Returns the digest of the plain tar file."""
    with compression.decompressed(pieces, what) as stream, spool.open("ab") as spooled:
        source, layer = _Source(stream, algorithm), _Layer(tree, whiteouts)
        try:
            for archive, member in _members(source):
                xattrs = _xattrs(member)
                size = member.size if member.isreg() else 0
                tree.charge(size, len(member.name) + len(member.linkname) + sum(map(len, (*xattrs, *xattrs.values()))))
                content = Content(spool, spooled.tell(), size) if member.isreg() else None
                source.budget = size + _MAX_HEADERS
                if size and (file := archive.extractfile(member)):
                    while data := file.read(PIECE):
                        spooled.write(data)
                layer.add(member, content, xattrs)
            # `tarfile` takes any header that it cannot read for the end.
            if source.last.strip(b"\0"):
                raise tarfile.TarError("a header is unsound")
            source.budget = _MAX_PADDING
            while source.read(1 << 16):
                pass
        except InvalidInput:
            raise
        except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError) as error:
            raise compression.damaged(what, error) from None
    return f"{algorithm}:{source.digest.hexdigest()}"


def _members(source: _Source) -> Iterator[tuple[tarfile.TarFile, tarfile.TarInfo]]:
    try:
        archive = tarfile.TarFile(fileobj=source, encoding="utf-8")  # type: ignore[arg-type]
    except tarfile.ReadError:
        if source.tell():
            raise
        return  # Some tools write an empty layer so.
    while member := archive.next():
        if member.size < 0:
            raise tarfile.TarError("a size is negative")
        yield archive, member
        archive.members.clear()  # type: ignore[attr-defined]
        archive.pax_headers = {}  # A global header would grow without end, and no runtime heeds one.
        source.budget = _MAX_HEADERS


def _xattrs(member: tarfile.TarInfo) -> dict[str, bytes]:
    found = {}
    for key, value in member.pax_headers.items():
        if key.startswith("SCHILY.xattr."):
            found[key.removeprefix("SCHILY.xattr.")] = value.encode(errors="surrogateescape")
        elif key.startswith("LIBARCHIVE.xattr."):
            found[unquote(key.removeprefix("LIBARCHIVE.xattr."))] = base64.b64decode(f"{value}==")
    sound = (
        (name, value) for name, value in found.items() if name.isprintable() and len(name) < 256 and "=" not in name
    )
    return {name: value for name, value in sound if is_kept(name) and len(value) <= _MAX_XATTR}


class _Layer:
    """A whiteout removes only what the layers below have put there, wherever in its own it comes."""

    def __init__(self, tree: Tree, whiteouts: bool) -> None:
        self._tree, self._whiteouts = tree, whiteouts
        self._own: set[tuple[str, ...]] = {()}

    def add(self, member: tarfile.TarInfo, content: Content | None, xattrs: dict[str, bytes]) -> None:
        tree = self._tree
        place = tree.locate(posixpath.normpath(f"/{member.name}"), follow=False)
        if self._whiteouts and any(name.startswith(WHITEOUT) for name in place[:-1]):
            return  # AUFS's own records.
        if self._whiteouts and place and place[-1].startswith(WHITEOUT):
            if parent := tree.at(place[:-1]):
                self._hide(place[:-1], list(parent.children) if place[-1] == OPAQUE else [place[-1][len(WHITEOUT) :]])
            place = place[:-1]
        elif member.islnk():
            node = tree.at(tree.locate(posixpath.normpath(f"/{member.linkname}"), follow=False))
            if node is None or node.is_directory:
                raise tarfile.TarError(f"{member.name!r:.200} is a hard link to no file")
            tree.put(place, node)
        elif kind := stat.S_IFREG if content else _KINDS.get(member.type):
            tree.put(place, _node(kind, member, content, xattrs))
        elif place and (parent := tree.at(place[:-1])):  # A device. No sandbox may use one of its image's.
            parent.children.pop(place[-1], None)
        while place not in self._own:
            self._own.add(place)
            place = place[:-1]

    def _hide(self, place: tuple[str, ...], names: list[str]) -> None:
        pending = [(*place, name) for name in names]
        while pending:
            if (parent := self._tree.at((place := pending.pop())[:-1])) and (node := parent.children.get(place[-1])):
                if place in self._own:
                    pending += [(*place, name) for name in node.children]
                else:
                    del parent.children[place[-1]]


def _node(kind: int, member: tarfile.TarInfo, content: Content | None, xattrs: dict[str, bytes]) -> Node:
    target = member.linkname if kind == stat.S_IFLNK else ""
    if not all(0 <= each < 2**32 - 1 for each in (member.uid, member.gid)):
        raise tarfile.TarError(f"{member.name!r:.200} has an impossible owner")
    if kind == stat.S_IFLNK and (not 0 < len(target.encode(errors="surrogateescape")) < 4096 or "\0" in target):
        raise tarfile.TarError(f"{member.name!r:.200} is an impossible link")
    mode = kind | (0o777 if target else member.mode & 0o7777)
    return Node(mode, member.uid, member.gid, min(max(0, int(member.mtime)), 2**32 - 1), xattrs, content, target)
