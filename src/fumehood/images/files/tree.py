"""An in-memory file tree. Symlinks resolve inside the tree, as they would in a chroot."""

import hashlib
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded

# A path inside a tree, as a tuple of names. No directory in it is a symlink.
PathParts = tuple[str, ...]

MAX_FILES = 1_000_000
CHUNK_SIZE = 1 << 20

_MAX_LINKS_FOLLOWED = 40
_MAX_NAME, _MAX_PATH = 255, 4000
_MAX_METADATA = 512 << 20


class Content(NamedTuple):
    """A file's content: a byte range of a host file, or `data` in memory."""

    path: Path
    offset: int
    size: int
    data: bytes | None = None

    @classmethod
    def of(cls, source: Path | bytes) -> "Content":
        """Return the content of a whole host file, or of bytes in memory."""
        if isinstance(source, Path):
            return cls(source, 0, source.stat().st_size)
        return cls(Path(), 0, len(source), source)

    def chunks(self) -> Iterator[bytes]:
        if self.data is not None:
            yield self.data
            return
        with self.path.open("rb", buffering=0) as file:
            file.seek(self.offset)
            remaining = self.size
            while remaining:
                if not (data := file.read(min(remaining, CHUNK_SIZE))):
                    raise InvalidInput(f"{self.path} shrank while it was read", "Try again when it is complete.")
                remaining -= len(data)
                yield data

    def sha256(self) -> str:
        digest = hashlib.sha256()
        for chunk in self.chunks():
            digest.update(chunk)
        return digest.hexdigest()


@dataclass(eq=False, slots=True)
class Node:
    """A file, directory, symlink or FIFO. A hard link is the same node under a second name."""

    mode: int
    uid: int = 0
    gid: int = 0
    mtime: int = 0
    xattrs: dict[str, bytes] = field(default_factory=dict)
    content: Content | None = None
    target: str = ""
    children: dict[str, "Node"] = field(default_factory=dict)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def size(self) -> int:
        return self.content.size if self.content else 0


def directory(mode: int = 0o755, uid: int = 0, gid: int = 0) -> Node:
    return Node(stat.S_IFDIR | mode, uid, gid)


def regular_file(source: Path | bytes, mtime: int = 0) -> Node:
    return Node(stat.S_IFREG | 0o644, mtime=mtime, content=Content.of(source))


def is_allowed_xattr(xattr: str) -> bool:
    """Return whether an image may have this xattr. Others concern only the host, or would control overlayfs."""
    return xattr == "security.capability" or (xattr.startswith("user.") and not xattr.startswith("user.overlay."))


class Tree:
    """A file tree with size limits. `max_bytes` counts everything ever added, even if it was later replaced."""

    def __init__(self, max_bytes: int = 1 << 62, max_files: int = MAX_FILES) -> None:
        self.root = directory()
        self.max_bytes, self._max_files = max_bytes, max_files
        self._bytes = self._files = self._metadata = 0

    def charge(self, size: int, metadata: int = 0) -> None:
        """Count one more entry against the limits. Call this before reading its content."""
        self._bytes, self._files, self._metadata = self._bytes + size, self._files + 1, self._metadata + metadata
        if self._bytes > self.max_bytes:
            limit = text.format_size(self.max_bytes)
            raise LimitExceeded(f"the image's files total more than {limit}", "Raise max_image_bytes.")
        if self._files > self._max_files or self._metadata * MAX_FILES > _MAX_METADATA * self._max_files:
            cause = f"the image has more than {self._max_files} files, or too much metadata"
            raise LimitExceeded(cause, "Make it smaller.")

    def remainder(self) -> "Tree":
        """Return an empty tree, whose limits are what is left of this one's."""
        tree = Tree(self.max_bytes, self._max_files)
        tree._bytes, tree._files, tree._metadata = self._bytes, self._files, self._metadata
        return tree

    def locate(self, path: str, *, follow: bool = True) -> PathParts:
        """Resolve the symlinks in `path`, which need not exist. Without `follow`, the last name is not resolved."""
        pending, parts, links = _names(path)[::-1], list[str](), 0
        nodes: list[Node | None] = [self.root]
        while pending:
            if (name := pending.pop()) == "..":
                del parts[-1:], nodes[len(parts) + 1 :]
                continue
            node = parent.children.get(name) if (parent := nodes[-1]) else None
            if node and stat.S_ISLNK(node.mode) and (pending or follow):
                if (links := links + 1) > _MAX_LINKS_FOLLOWED:
                    raise _invalid(path, "leads through a loop of symlinks")
                if node.target.startswith("/"):
                    del parts[:], nodes[1:]
                pending += _names(node.target)[::-1]
            else:
                parts.append(name)
                nodes.append(node)
        sizes = [len(name.encode(errors="surrogateescape")) for name in parts]
        if max(sizes, default=0) > _MAX_NAME or sum(sizes) + len(sizes) > _MAX_PATH or "\0" in path:
            raise _invalid(path, "is too long for Linux, or has a NUL")
        return tuple(parts)

    def at(self, parts: PathParts) -> Node | None:
        node = self.root
        for name in parts:
            if (child := node.children.get(name)) is None:
                return None
            node = child
        return node

    def find(self, path: str) -> Node | None:
        return self.at(self.locate(path))

    def read(self, path: str, max_bytes: int) -> bytes | None:
        """Return a file's content, or None if it is missing or larger than `max_bytes`."""
        node = self.find(path)
        return b"".join(node.content.chunks()) if node and node.content and node.size <= max_bytes else None

    def put(self, parts: PathParts, node: Node) -> Node:
        """Add or replace a node, and return the node now at that path. A directory keeps its children."""
        if (old := self.at(parts)) and old.is_directory and node.is_directory:
            old.mode, old.uid, old.gid, old.mtime, old.xattrs = node.mode, node.uid, node.gid, node.mtime, node.xattrs
            return old
        if not parts:
            raise _invalid("/", "is not a directory")
        parent = self.root
        for name in parts[:-1]:
            if name not in parent.children:
                self.charge(0, len(name))
            if not (parent := parent.children.setdefault(name, directory())).is_directory:
                raise _invalid("/".join(parts), "is inside something that is not a directory")
        parent.children[parts[-1]] = node
        return node


def walk(top: Node, parts: PathParts = ()) -> Iterator[tuple[PathParts, Node]]:
    """Yield `top` and everything below it, sorted by name, with parents before their children."""
    pending = [(parts, top)]
    while pending:
        parts, node = pending.pop()
        yield parts, node
        pending += [((*parts, name), node.children[name]) for name in sorted(node.children, reverse=True)]


def _names(path: str) -> list[str]:
    return [name for name in path.split("/") if name not in ("", ".")]


def _invalid(path: str, reason: str) -> InvalidInput:
    return InvalidInput(f"{path!r:.200} in the image {reason}", "The image is invalid. Build or pull it again.")
