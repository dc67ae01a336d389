"""Owners and special modes, which only root can give the files that it unpacks.

So a disk lists them too, under /dev, where no sandbox sees it. `guest/rootfs.py` reads the same list.
"""

import os
import stat
from collections.abc import Iterable
from pathlib import Path

from fumehood.images.files.tree import Node

LIST = ("dev", ".owners")


def encode(entries: Iterable[tuple[tuple[str, ...], Node]]) -> bytes:
    unusual = ((place, node) for place, node in entries if node.uid or node.gid or node.mode & 0o7000)
    lines = (f"{node.uid} {node.gid} {node.mode} {'/'.join(place)}\0" for place, node in unusual)
    return "".join(lines).encode(errors="surrogateescape")


def _read(tree: Path) -> list[tuple[bool, int, Path]]:
    """For each, whether it is another's than root's."""
    path = tree.joinpath(*LIST)
    rows = (line.split(b" ", 3) for line in (path.read_bytes() if path.is_file() else b"").split(b"\0")[:-1])
    return [((uid, gid) != (b"0", b"0"), int(mode), tree / os.fsdecode(name)) for uid, gid, mode, name in rows]


def restore_modes(tree: Path) -> int | None:
    """Returns the size of the files that are not root's, or None if there are none."""
    rows = _read(tree)
    for _, mode, path in rows:
        if mode & 0o7000 and not stat.S_ISLNK(mode):
            try:
                os.chmod(path, stat.S_IMODE(mode))
            except PermissionError:  # Not even its owner may enter its directory.
                continue
    sizes = [_size(path) for is_anothers, _, path in rows if is_anothers]
    return sum(sizes) if sizes else None


def _size(path: Path) -> int:
    try:
        return path.lstat().st_blocks * 512
    except PermissionError:
        return 0
