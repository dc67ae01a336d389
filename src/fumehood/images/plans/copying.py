"""Copy files from one tree to another, as a Dockerfile's `COPY` does. This blocks."""

import copy
import hashlib
import posixpath
import re
import stat
import time
from pathlib import Path

from fumehood._util.progress import Gauge
from fumehood.images.files import compression, layers
from fumehood.images.files.tree import MAX_FILES, Content, Node, PathParts, Tree, directory, walk
from fumehood.images.plans import words
from fumehood.images.plans.stages import Copy, MakeDirectory
from fumehood.model.errors import BuildFailed, InvalidInput, LimitExceeded, NotFound

Selection = list[tuple[str, Node]]

_MAX_ACCOUNTS = 16 << 20
_MAX_NAMES = 64 << 20


def names_in(pattern: str) -> list[str]:
    """Split a pattern into its path components. `..` cannot lead above the root."""
    return [name for name in posixpath.normpath("/" + pattern.lstrip("/")).split("/") if name]


def matches(name: str, pattern: str) -> bool:
    """Match as Go's `filepath.Match` does: `^` negates a class, and a backslash escapes."""
    if name == pattern or not re.search(r"[*?[]", pattern):
        return name == pattern
    return words.matches(name, re.sub(r"\\([*?[])", r"[\1]", pattern.replace("[^", "[!")))


def find(tree: Tree, path: str) -> Node:
    """Return the source of a mount. A symlink is followed, within the tree."""
    if not (node := tree.find("/".join(names_in(path)))):
        raise NotFound(f"there is no {path:.200} to mount", "Check the name, and whether .dockerignore excludes it.")
    return node


def select(tree: Tree, patterns: list[str], gauge: Gauge | None = None) -> Selection:
    """Return the base name and node of each match. A matched symlink is followed, within the tree."""
    selection: Selection = []
    gauge = gauge or Gauge()
    for pattern in patterns:
        paths = [""]
        for part in names_in(pattern):
            parents, paths = paths, []
            for path in parents:
                gauge.advance(0)
                names = sorted(node.children) if (node := tree.find(path)) else []
                paths += [f"{path}/{name}" for name in names if matches(name, part)]
                # Links that lead back to their directory multiply the matches.
                if len(paths) + len(selection) > MAX_FILES or (paths and len(paths) * len(paths[-1]) > _MAX_NAMES):
                    raise LimitExceeded(f"{pattern:.200} matches too many files", "Copy their directory instead.")
        found = [(posixpath.basename(path), node) for path in paths if (node := tree.find(path))]
        if not found and not re.search(r"[*?[]", pattern):
            raise NotFound(
                f"there is no {pattern:.200} to copy", "Check the name, and whether .dockerignore excludes it."
            )
        selection += found
    return selection


def matches_symlink(tree: Tree, patterns: list[str]) -> bool:
    for pattern in patterns:
        nodes = [tree.root]
        for part in names_in(pattern):
            nodes = [child for node in nodes for name, child in node.children.items() if matches(name, part)]
            if any(node.target for node in nodes):
                return True
    return False


def digest(selection: Selection, gauge: Gauge) -> str:
    """Hash the selected files. Times are ignored, so that a fresh checkout does not cause a rebuild."""
    total = hashlib.sha256()
    for name, top in selection:
        for parts, node in walk(top):
            gauge.advance(node.size)
            content = node.content and node.content.sha256()
            total.update(ascii((name, parts, node.mode, node.target, sorted(node.xattrs.items()), content)).encode())
    return total.hexdigest()


def make_directory(tree: Tree, step: MakeDirectory) -> bool:
    """Create the step's directory, and return whether it was missing."""
    if (existing := tree.find(step.path)) and not existing.is_directory:
        raise InvalidInput(f"{step.path} is not a directory", "Choose another path.")
    if not existing:
        _make_directories(tree, tree.locate(step.path), _resolve_owner(tree, step.owner))
    return not existing


def apply(tree: Tree, step: Copy, source: Tree, spool: Path, gauge: Gauge) -> None:
    selection = select(source, step.patterns, gauge)
    if step.content:
        selection = unchanged_copy(selection, step.content, spool, gauge)
    owner = _resolve_owner(tree, step.owner) if step.owner else (0, 0) if step.content else None
    existing = tree.find(step.target)
    into_directory = step.target.endswith("/") or bool(existing and existing.is_directory)
    if len(selection) > 1 and not into_directory:
        raise InvalidInput(f"several files cannot all become {step.target}", "End the target with a slash.")
    unpacked = Tree(tree.max_bytes)
    for name, top in selection:
        gauge.advance(0)
        is_archive = step.unpacks and top.content is not None and _is_archive(top.content)
        if is_archive and top.content:
            unpacked = unpacked.remainder()  # The step's archives share one limit.
            layers.add(unpacked, top.content.chunks(), spool, name, whiteouts=False)
            top = unpacked.root
        target = posixpath.join(step.target, name) if into_directory and not top.is_directory else step.target
        _copy_nodes(tree, top, target, None if is_archive and not step.owner else owner, step.mode)


def unchanged_copy(
    selection: Selection, content: str, spool: Path, gauge: Gauge, owner: tuple[int, int] | None = None
) -> Selection:
    """Copy the files' contents into `spool`, so that they cannot change after they are checked against the key."""
    with spool.open("ab") as file:
        clones: dict[Node, Node] = {}
        for node in (node for _, top in selection for _, node in walk(top) if node not in clones):
            clones[node] = clone = copy.copy(node)
            clone.uid, clone.gid = owner or (node.uid, node.gid)
            gauge.advance(0)
            if node.content:
                clone.content = Content(spool, file.tell(), node.size)
                file.writelines(node.content.chunks())
    for clone in clones.values():
        clone.children = {name: clones[child] for name, child in clone.children.items()}
    copied = [(name, clones[top]) for name, top in selection]
    if digest(copied, gauge) != content:
        raise BuildFailed("the files changed during the build", "Build it again.")
    return copied


def _is_archive(content: Content) -> bool:
    try:
        with compression.decompressed(content.chunks(), "") as stream:
            return stream.read(262)[257:] == b"ustar"
    except InvalidInput:
        return False


def _copy_nodes(tree: Tree, top: Node, target: str, owner: tuple[int, int] | None, mode: int | None) -> None:
    clones: dict[Node, Node] = {}
    for relative, node in walk(top):
        # Keep a symlink to a directory, such as /bin -> /usr/bin.
        path = posixpath.join(target, *relative)
        is_merged = node.is_directory and (existing := tree.find(path)) is not None and existing.is_directory
        if node.is_directory and not relative:  # COPY copies a directory's contents, not the directory.
            if not is_merged and tree.find(path):
                raise InvalidInput(f"a directory cannot replace the file {path}", "Remove that first.")
            _make_directories(tree, tree.locate(path), owner or (0, 0))
            continue
        if node not in clones:
            clones[node] = clone = copy.copy(node)
            clone.children = {}
            clone.uid, clone.gid = owner or (node.uid, node.gid)
            if mode is not None and not node.target:
                clone.mode = stat.S_IFMT(node.mode) | mode
        parts = tree.locate(path, follow=is_merged)
        if (old := tree.at(parts)) and old.is_directory and not node.is_directory:
            raise InvalidInput(f"a file cannot replace the directory {path}", "Remove that first.")
        tree.charge(node.size)
        _make_directories(tree, parts[:-1], owner or (0, 0))
        tree.put(parts, clones[node])


def _make_directories(tree: Tree, parts: PathParts, owner: tuple[int, int]) -> None:
    if not tree.at(parts):
        for end in range(1, len(parts) + 1):
            if not tree.at(parts[:end]):
                tree.put(parts[:end], directory(0o755, *owner)).mtime = int(time.time())


def _resolve_owner(tree: Tree, owner: str) -> tuple[int, int]:
    """Return the uid and gid of `USER[:GROUP]`. The default group is a name's primary group, or a number itself."""
    user, _, group = owner.partition(":")

    def look_up(name: str, file: str) -> list[str]:
        if name.isdecimal() and int(name) < 2**32 - 1:
            return [name, name]
        for line in (tree.read(f"/etc/{file}", _MAX_ACCOUNTS) or b"").decode(errors="replace").splitlines():
            if found := re.match(rf"{re.escape(name)}:[^:]*:([0-9]{{1,9}}):([0-9]{{0,9}})", line):
                return [found[1], found[2] or "0"]
        if name == "root":
            return ["0", "0"]
        raise InvalidInput(f"the image's /etc/{file} has no {name!r}", "Add it in an earlier step, or give a number.")

    uid, gid = look_up(user, "passwd")
    return int(uid), int(look_up(group, "group")[0] if group else gid)
