"""Read a tar archive into a tree. Every archive is treated as hostile input."""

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
from fumehood.images.files.tree import CHUNK_SIZE, Content, Node, PathParts, Tree, is_allowed_xattr
from fumehood.model.errors import InvalidInput

WHITEOUT, OPAQUE = ".wh.", ".wh..wh..opq"

_MAX_HEADERS = 1 << 20  # Per entry. `tarfile` would read headers of any size into memory.
_MAX_XATTR = 64 << 10
_MAX_PADDING = 16 << 20
_KINDS = {tarfile.DIRTYPE: stat.S_IFDIR, tarfile.SYMTYPE: stat.S_IFLNK, tarfile.FIFOTYPE: stat.S_IFIFO}


class _HashingReader:
    """The file that `tarfile` reads. It seeks only forward, hashes every byte, and reads at most `budget` more."""

    def __init__(self, stream: io.BufferedIOBase, algorithm: str) -> None:
        self._stream, self._position = stream, 0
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
        self._position, self.last = self._position + len(data), data
        return data

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if position < self._position:
            raise tarfile.TarError("an entry points backwards")
        while self._position < position:
            if not self.read(min(CHUNK_SIZE, position - self._position)):
                raise tarfile.TarError("it ends inside an entry")


def add(
    tree: Tree, chunks: Iterator[bytes], spool: Path, what: str, *, whiteouts: bool = True, algorithm: str = "sha256"
) -> str:
    """Apply a layer to the tree, appending file contents to `spool`. Return the digest of the uncompressed tar."""
    with compression.decompressed(chunks, what) as stream, spool.open("ab") as spooled:
        source, layer = _HashingReader(stream, algorithm), _Layer(tree, whiteouts)
        try:
            for archive, member in _members(source):
                xattrs = _xattrs(member)
                size = member.size if member.isreg() else 0
                tree.charge(size, len(member.name) + len(member.linkname) + sum(map(len, (*xattrs, *xattrs.values()))))
                content = Content(spool, spooled.tell(), size) if member.isreg() else None
                source.budget = size + _MAX_HEADERS
                if size and (file := archive.extractfile(member)):
                    while data := file.read(CHUNK_SIZE):
                        spooled.write(data)
                layer.add(member, content, xattrs)
            # `tarfile` treats an unreadable header as the end of the archive.
            if source.last.strip(b"\0"):
                raise tarfile.TarError("a header is invalid")
            source.budget = _MAX_PADDING
            while source.read(1 << 16):
                pass
        except InvalidInput:
            raise
        except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError) as error:
            raise compression.damaged(what, error) from None
    return f"{algorithm}:{source.digest.hexdigest()}"


def _members(source: _HashingReader) -> Iterator[tuple[tarfile.TarFile, tarfile.TarInfo]]:
    try:
        archive = tarfile.TarFile(fileobj=source, encoding="utf-8")  # type: ignore[arg-type]
    except tarfile.ReadError:
        if source.tell():
            raise
        return  # Some tools write an empty layer as an empty file.
    while member := archive.next():
        if member.size < 0:
            raise tarfile.TarError("a size is negative")
        yield archive, member
        archive.members.clear()  # type: ignore[attr-defined]
        archive.pax_headers = {}  # Global headers would accumulate without limit, and container runtimes ignore them.
        source.budget = _MAX_HEADERS


def _xattrs(member: tarfile.TarInfo) -> dict[str, bytes]:
    xattrs = {}
    for key, value in member.pax_headers.items():
        if key.startswith("SCHILY.xattr."):
            xattrs[key.removeprefix("SCHILY.xattr.")] = value.encode(errors="surrogateescape")
        elif key.startswith("LIBARCHIVE.xattr."):
            xattrs[unquote(key.removeprefix("LIBARCHIVE.xattr."))] = base64.b64decode(f"{value}==")
    names = (name for name in xattrs if name.isprintable() and len(name) < 256 and "=" not in name)
    return {name: xattrs[name] for name in names if is_allowed_xattr(name) and len(xattrs[name]) <= _MAX_XATTR}


class _Layer:
    """Applies one layer's entries. A whiteout hides only files from lower layers, whatever the entries' order."""

    def __init__(self, tree: Tree, whiteouts: bool) -> None:
        self._tree, self._whiteouts = tree, whiteouts
        self._added: set[PathParts] = {()}

    def add(self, member: tarfile.TarInfo, content: Content | None, xattrs: dict[str, bytes]) -> None:
        tree = self._tree
        parts = tree.locate(posixpath.normpath(f"/{member.name}"), follow=False)
        if self._whiteouts and any(name.startswith(WHITEOUT) for name in parts[:-1]):
            return  # This is AUFS metadata.
        if self._whiteouts and parts and parts[-1].startswith(WHITEOUT):
            if parent := tree.at(parts[:-1]):
                self._hide(parts[:-1], list(parent.children) if parts[-1] == OPAQUE else [parts[-1][len(WHITEOUT) :]])
            parts = parts[:-1]
        elif member.islnk():
            node = tree.at(tree.locate(posixpath.normpath(f"/{member.linkname}"), follow=False))
            if node is None or node.is_directory:
                raise tarfile.TarError(f"{member.name!r:.200} is a hard link to a missing file")
            tree.put(parts, node)
        elif kind := stat.S_IFREG if content else _KINDS.get(member.type):
            tree.put(parts, _node(kind, member, content, xattrs))
        elif parts and (parent := tree.at(parts[:-1])):  # A sandbox may not use an image's device files.
            parent.children.pop(parts[-1], None)
        while parts not in self._added:
            self._added.add(parts)
            parts = parts[:-1]

    def _hide(self, parts: PathParts, names: list[str]) -> None:
        pending = [(*parts, name) for name in names]
        while pending:
            if (parent := self._tree.at((parts := pending.pop())[:-1])) and (node := parent.children.get(parts[-1])):
                if parts in self._added:
                    pending += [(*parts, name) for name in node.children]
                else:
                    del parent.children[parts[-1]]


def _node(kind: int, member: tarfile.TarInfo, content: Content | None, xattrs: dict[str, bytes]) -> Node:
    target = member.linkname if kind == stat.S_IFLNK else ""
    if not all(0 <= each < 2**32 - 1 for each in (member.uid, member.gid)):
        raise tarfile.TarError(f"{member.name!r:.200} has an invalid owner")
    if kind == stat.S_IFLNK and (not 0 < len(target.encode(errors="surrogateescape")) < 4096 or "\0" in target):
        raise tarfile.TarError(f"{member.name!r:.200} has an invalid link target")
    mode = kind | (0o777 if target else member.mode & 0o7777)
    return Node(mode, member.uid, member.gid, min(max(0, int(member.mtime)), 2**32 - 1), xattrs, content, target)
