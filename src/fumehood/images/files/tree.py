"""The tree, in which a link is followed only as far as the tree's own root."""

import hashlib
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded

MAX_FILES = 1_000_000
PIECE = 1 << 20

_MAX_LINKS_FOLLOWED = 40
_MAX_NAME, _MAX_PATH = 255, 4000
_MAX_METADATA = 512 << 20


class Content(NamedTuple):
    """A stretch of a file, or else `held` in memory."""

    path: Path
    offset: int
    size: int
    held: bytes | None = None

    def pieces(self) -> Iterator[bytes]:
        if self.held is not None:
            yield self.held
            return
        with self.path.open("rb", buffering=0) as file:
            file.seek(self.offset)
            left = self.size
            while left:
                if not (data := file.read(min(left, PIECE))):
                    raise InvalidInput(f"{self.path} shrank while it was read", "Try again once it is written.")
                left -= len(data)
                yield data

    def sha256(self) -> str:
        digest = hashlib.sha256()
        for piece in self.pieces():
            digest.update(piece)
        return digest.hexdigest()


@dataclass(eq=False, slots=True)
class Node:
    """A file, a directory, a link or a pipe. Hard links are one node under two names."""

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


def is_kept(xattr: str) -> bool:
    """The rest are the host's business, or would steer the overlay that the image lies under."""
    return xattr == "security.capability" or (xattr.startswith("user.") and not xattr.startswith("user.overlay."))


class Tree:
    """A place in it is a tuple of names with no link among them. `max_bytes` is for all that is ever added."""

    def __init__(self, max_bytes: int) -> None:
        self.root = directory()
        self.max_bytes = max_bytes
        self._bytes = self._files = self._metadata = 0

    def charge(self, size: int, metadata: int = 0) -> None:
        """For one more entry, before its content is read."""
        self._bytes, self._files, self._metadata = self._bytes + size, self._files + 1, self._metadata + metadata
        if self._bytes > self.max_bytes:
            limit = text.format_size(self.max_bytes)
            raise LimitExceeded(f"the image's files come to more than {limit}", "Raise max_image_bytes.")
        if self._files > MAX_FILES or self._metadata > _MAX_METADATA:
            raise LimitExceeded(f"the image has more than {MAX_FILES} files, or too long names", "Use a smaller one.")

    def locate(self, path: str, *, follow: bool = True) -> tuple[str, ...]:
        """Where `path` leads, whether or not anything is there. Without `follow`, its last name may be a link."""
        pending, place, links = _names(path)[::-1], list[str](), 0
        nodes: list[Node | None] = [self.root]
        while pending:
            if (name := pending.pop()) == "..":
                del place[-1:], nodes[len(place) + 1 :]
                continue
            node = parent.children.get(name) if (parent := nodes[-1]) else None
            if node and stat.S_ISLNK(node.mode) and (pending or follow):
                if (links := links + 1) > _MAX_LINKS_FOLLOWED:
                    raise _unsound(path, "leads through a loop of links")
                if node.target.startswith("/"):
                    del place[:], nodes[1:]
                pending += _names(node.target)[::-1]
            else:
                place.append(name)
                nodes.append(node)
        sizes = [len(name.encode(errors="surrogateescape")) for name in place]
        if max(sizes, default=0) > _MAX_NAME or sum(sizes) + len(sizes) > _MAX_PATH or "\0" in path:
            raise _unsound(path, "is too long for Linux, or has a NUL")
        return tuple(place)

    def at(self, place: tuple[str, ...]) -> Node | None:
        node = self.root
        for name in place:
            if (child := node.children.get(name)) is None:
                return None
            node = child
        return node

    def find(self, path: str) -> Node | None:
        return self.at(self.locate(path))

    def read(self, path: str, most: int) -> bytes | None:
        """A small file, if there is one."""
        node = self.find(path)
        return b"".join(node.content.pieces()) if node and node.content and node.size <= most else None

    def put(self, place: tuple[str, ...], node: Node) -> Node:
        """It replaces what is there, but a directory keeps what is in it. Returns what is then there."""
        if (old := self.at(place)) and old.is_directory and node.is_directory:
            old.mode, old.uid, old.gid, old.mtime, old.xattrs = node.mode, node.uid, node.gid, node.mtime, node.xattrs
            return old
        if not place:
            raise _unsound("/", "is not a directory")
        parent = self.root
        for name in place[:-1]:
            if name not in parent.children:
                self.charge(0, len(name))
            if not (parent := parent.children.setdefault(name, directory())).is_directory:
                raise _unsound("/".join(place), "is inside something that is not a directory")
        parent.children[place[-1]] = node
        return node


def walk(top: Node, place: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Node]]:
    """`top` and all below it, in order, parents first."""
    pending = [(place, top)]
    while pending:
        place, node = pending.pop()
        yield place, node
        pending += [((*place, name), node.children[name]) for name in sorted(node.children, reverse=True)]


def _names(path: str) -> list[str]:
    return [name for name in path.split("/") if name not in ("", ".")]


def _unsound(path: str, reason: str) -> InvalidInput:
    return InvalidInput(f"{path!r:.200} in the image {reason}", "The image is unsound. Build or fetch it again.")
