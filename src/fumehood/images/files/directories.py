"""Read a host directory into a tree, without following symlinks or copying file contents."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from fumehood.images.files.tree import Content, Node, Tree, is_allowed_xattr
from fumehood.model.errors import InvalidInput, NotFound

# Takes a relative path. Returns whether to include it, and whether to look inside it.
Choose = Callable[[str], tuple[bool, bool]]


def add(tree: Tree, top: Path, choose: Choose = lambda path: (True, True), at: tuple[str, ...] = ()) -> None:
    """Add `top` to the tree. The caller's files become root's, as in a user namespace. Skip sockets and devices."""
    linked: dict[tuple[int, int], Node] = {}
    pending: list[tuple[str, ...]] = [()]
    try:
        while pending:
            path = top.joinpath(*(parts := pending.pop()))
            is_wanted, descend = choose("/".join(parts)) if parts else (True, True)
            status = os.stat(path, follow_symlinks=not parts)
            if is_wanted and (node := linked.get(status[1:3]) or _node(path, status)):
                tree.charge(node.size)
                tree.put((*at, *parts), node)
                if status.st_nlink > 1 and not node.is_directory:
                    linked[status[1:3]] = node
            if descend and stat.S_ISDIR(status.st_mode):
                pending += [(*parts, name) for name in os.listdir(path)]
    except FileNotFoundError:
        raise NotFound(f"there is no {path}", "Check the path, which is on the host.") from None
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}", "Let this user read it, or leave it out.") from None


def _node(path: Path, status: os.stat_result) -> Node | None:
    if stat.S_IFMT(status.st_mode) not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO):
        return None
    uid = 0 if status.st_uid == os.geteuid() else status.st_uid
    gid = 0 if status.st_gid == os.getegid() else status.st_gid
    node = Node(status.st_mode, uid, gid, min(max(0, int(status.st_mtime)), 2**32 - 1))
    if stat.S_ISLNK(status.st_mode):
        node.target = os.readlink(path)
        return node
    if stat.S_ISREG(status.st_mode):
        path.open("rb").close()
        node.content = Content(path, 0, status.st_size)
    with suppress(OSError):  # The file system may not support xattrs.
        node.xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path) if is_allowed_xattr(name)}
    return node
