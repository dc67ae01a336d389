"""Copying trees between the host and a guest. Only what differs travels, in constant memory."""

import dataclasses
import os
import posixpath
import stat
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from fumehood._util import tasks
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import FileStatus
from fumehood.agent_client.sinks import Tree, Wanted, check_size
from fumehood.model.errors import InvalidInput
from fumehood.model.values import Transfer
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.fs.safe_directory import SafeDirectory
from fumehood.wire import bundle

# What streams to the host's disk may be far larger than what is held in its memory.
MAX_BYTES, MAX_FILES = 16 << 30, 200_000
_LARGE_TREE = 200
_COPIED = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)


def is_git(name: str) -> bool:
    """Return whether a path is in `.git`, however a file system might spell that. git runs what it finds there."""
    visible = name if name.isascii() else "".join(char for char in name if unicodedata.category(char) != "Cf")
    parts = visible.casefold().replace("\\", "/").split("/")
    return any(part.partition(":")[0].rstrip(". ") in (".git", "git~1") for part in parts)


def scan_host(top: Path, wanted: Wanted = lambda name, status: True) -> Tree:
    """Describe `top`, as ".", and the files, directories and links below it, parents first."""
    found, pending, prefix = {}, ["."], os.path.join(top, "")
    while pending:
        name = pending.pop()
        path = top if name == "." else prefix + name  # Joining `Path` objects would take longer than the system call.
        try:
            status = FileStatus.of(path, follow=name == ".")
            is_plain = stat.S_IFMT(status.mode) in _COPIED
            if name == "." and not is_plain:
                raise InvalidInput(f"{top} is not a file or a directory", "Open it, and write what it gives.")
            if is_plain and (name == "." or wanted(name, status)):
                found[name] = status
                if stat.S_ISDIR(status.mode):
                    parent = "" if name == "." else f"{name}/"
                    pending += [parent + child for child in sorted(os.listdir(path), reverse=True)]
        except OSError as error:
            raise inputs.unreadable(top / name, error) from None
    return found


async def upload(client: FileClient, source: Path, tree: Tree, target: str) -> Transfer:
    """Copy `tree`, which `scan_host` found at `source`, to `target` in the guest."""
    there = await _existing(client, target, tree)
    differing = {name: status for name, status in tree.items() if not status.looks_like(there.get(name))}
    # Writing in a directory changes its time, so that is set again.
    parents = {name.rpartition("/")[0] or "." for name in differing if name != "."}
    chosen = {name: status for name, status in tree.items() if name in differing or name in parents}
    if "." in there and stat.S_ISDIR(there["."].mode):
        chosen.pop(".", None)  # /tmp must not get the mode of whatever is copied into it.
    if chosen:
        await client.put(inputs.coalesced(_bundled(source, chosen, target)), exact=True)
    return _counted(differing)


async def _existing(client: FileClient, target: str, tree: Tree) -> Tree:
    """Describe what the guest has of `tree`. In a large one, nothing is looked for in a directory that is missing."""
    if len(tree) < _LARGE_TREE:
        return await client.probe(target, tree)
    if not await client.probe(target, ["."]):
        return {}
    there = await client.probe(target, [name for name, status in tree.items() if stat.S_ISDIR(status.mode)])
    files = (name for name, status in tree.items() if not stat.S_ISDIR(status.mode))
    return there | await client.probe(target, [name for name in files if (name.rpartition("/")[0] or ".") in there])


async def download(
    client: FileClient, source: str, target: Path, max_bytes: int, max_files: int, *, git: bool
) -> Transfer:
    directories = {""}

    def wanted(name: str, status: FileStatus) -> bool:
        is_kept = posixpath.dirname(name) in directories and (git or not is_git(name))
        if is_kept and stat.S_ISDIR(status.mode):
            directories.add(name)
        return is_kept

    tree = await client.scan(source, max_files, wanted)
    is_directory = "." in directories
    if not is_directory and not ("." in tree and stat.S_ISREG(tree["."].mode)):
        raise InvalidInput(f"{source} is not a file or a directory", "Have a command copy it into a file.")
    if target.is_symlink():  # An earlier download may have left it.
        raise InvalidInput(f"{target} is a link", "Name what it leads to, if that is what you mean.")
    if not is_directory and target.is_dir():
        target /= posixpath.basename(source)
    root, is_new = target if is_directory else target.parent, not target.exists()
    local = {name: name for name in tree} if is_directory else {".": target.name}
    with explaining_errors(target):
        root.mkdir(parents=True, exist_ok=True)
        with SafeDirectory(root) as directory:
            here = await tasks.in_thread(lambda: {name: directory.status(local[name]) for name in local})
            differing = {name: tree[name] for name in local if not tree[name].looks_like(here[name])}
            files = {name: status for name, status in differing.items() if stat.S_ISREG(status.mode)}
            check_size(sum(status.size for status in files.values()), max_bytes)
            await tasks.in_thread(_make_directories_and_links, directory, differing, local)
            await client.get(
                source, files, max_bytes, lambda entry: _write_file(directory, local[entry.name], entry), sparse=True
            )
            await tasks.in_thread(_finish_directories, directory, tree if is_directory else {})
        if is_directory and is_new:
            os.chmod(root, tree["."].mode & 0o777 | 0o700)
            os.utime(root, ns=(tree["."].mtime_ns,) * 2)
    skipped = tuple(name for name, status in tree.items() if stat.S_IFMT(status.mode) not in _COPIED)
    return dataclasses.replace(_counted(differing), skipped=skipped)


@contextmanager
def explaining_errors(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        hint = "Name a directory that this user can write, with room. No link there is followed."
        raise InvalidInput(f"cannot write to {target}: {error}", hint) from None


def _make_directories_and_links(directory: SafeDirectory, tree: Tree, local: Mapping[str, str]) -> None:
    for name, status in tree.items():
        if stat.S_ISDIR(status.mode) and name != ".":
            directory.make_directory(name)
        elif status.target is not None:
            directory.make_link(local[name], status.target)


def _finish_directories(directory: SafeDirectory, tree: Tree) -> None:
    for name, status in reversed(tree.items()):
        if stat.S_ISDIR(status.mode) and name != ".":
            directory.finish_directory(name, status.mode, status.mtime_ns)


def _write_file(directory: SafeDirectory, name: str, entry: bundle.Entry) -> Callable[[bytes], None]:
    if not stat.S_ISREG(entry.mode):  # It has become something else since it was listed.
        return lambda piece: None
    return directory.make_file(name, entry.mode, entry.mtime_ns)


def _counted(tree: Tree) -> Transfer:
    sizes = [status.size for status in tree.values() if stat.S_ISREG(status.mode) or stat.S_ISLNK(status.mode)]
    return Transfer(files=len(sizes), bytes=sum(sizes))


def _bundled(source: Path, tree: Tree, target: str) -> Iterator[bytes]:
    target = posixpath.normpath(target)
    here, there = os.path.join(source, ""), posixpath.join(target, "")
    for name, status in tree.items():
        link = os.fsencode(status.target) if status.target else b""
        size = status.size if stat.S_ISREG(status.mode) else len(link)
        yield bundle.Entry(target if name == "." else there + name, status.mode, size, status.mtime_ns).encode() + link
        if stat.S_ISREG(status.mode):
            yield from inputs.read_host_file(source if name == "." else here + name, size)
