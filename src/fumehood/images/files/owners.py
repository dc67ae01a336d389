"""A list of file owners and setuid, setgid and sticky bits, which are lost when a non-root user unpacks a disk.

Each disk has the list under /dev, where no sandbox sees it. `guest/rootfs.py` reads it too.
"""

import os
import stat
from contextlib import suppress
from pathlib import Path

from fumehood.images.files.tree import Node, walk

LIST = ("dev", ".owners")


def encode(root: Node) -> bytes:
    unusual = ((parts, node) for parts, node in walk(root) if parts and (node.uid or node.gid or node.mode & 0o7000))
    lines = (f"{node.uid} {node.gid} {node.mode} {'/'.join(parts)}\0" for parts, node in unusual)
    return "".join(lines).encode(errors="surrogateescape")


def restore_modes(root: Path) -> int | None:
    """Restore the special mode bits. Return the size of the files that lost their owner, or None if none did."""
    listing, sizes = root.joinpath(*LIST), []
    for line in (listing.read_bytes() if listing.is_file() else b"").split(b"\0")[:-1]:
        uid, gid, mode, name = line.split(b" ", 3)
        path, size = root / os.fsdecode(name), 0
        with suppress(PermissionError):  # Its directory may be closed even to its owner.
            if int(mode) & 0o7000 and not stat.S_ISLNK(int(mode)):
                os.chmod(path, stat.S_IMODE(int(mode)))
        if (uid, gid) != (b"0", b"0"):
            with suppress(PermissionError):
                size = path.lstat().st_blocks * 512
            sizes.append(size)
    return sum(sizes) if sizes else None
