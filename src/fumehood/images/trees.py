"""Disks unpacked into directories, for the backends that have no kernel of their own to mount them."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood import programs, progress, tasks
from fumehood.images import initramfs
from fumehood.store import TREE, Record, Store, try_lock

_KIND = "trees"
_AGENT = "agent/"
# How long an agent is kept once another has been built, since two versions of fumehood may share the store.
_SPARE_AGENT_AGE = 7 * 24 * 3600


class Ids(NamedTuple):
    """The host's ids that stand for a sandbox's, from its 0 up."""

    first: int
    count: int  # type: ignore[assignment]


async def unpacked(store: Store, disk: Path, source_id: str, ids: Ids | None) -> Path:
    """With no `ids`, every file is the caller's, which a sandbox sees as its root's."""

    async def build(directory: Path) -> Record:
        _sweep(store)
        tree = directory / TREE
        with progress.step(f"Unpacking {disk.parent.name}"):
            options: list[str | Path] = ["-quiet", "-no-progress", "-dest", tree, "-excludes"]
            await programs.build_with([programs.require("unsquashfs"), *options, disk, "dev/*"])
            if ids:
                await tasks.in_thread(_shift_owners, tree, ids.first)
            await programs.build_with([programs.require("sync"), "--file-system", tree])
        return {"source": [disk.parent.parent.name, disk.parent.name], "source_id": source_id}

    return (await store.ensure(_KIND, f"{source_id}-{ids.first if ids else 'own'}", build)).path / TREE


async def compiled_agent(store: Store, runtime: Path, bubblewrap: Sequence[str]) -> Path:
    """The agent with its bytecode, which only the runtime's own Python can write."""

    async def build(directory: Path) -> Record:
        _sweep(store)
        tree = directory / TREE
        for name, content in initramfs.agent_files().items():
            if name.startswith(_AGENT):
                path = tree / name.removeprefix(_AGENT)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
        jail: list[str | Path] = [
            *bubblewrap,
            "--ro-bind",
            runtime,
            "/",
            "--tmpfs",
            "/run",
            "--bind",
            tree,
            "/run/agent",
        ]
        compiling = ["-m", "compileall", "-q", "--invalidation-mode=unchecked-hash", "/run/agent"]
        await programs.build_with([*jail, "--", "/usr/bin/python3", "-I", *compiling])
        for path in (tree, *tree.rglob("*")):
            path.chmod(0o755)
        await programs.build_with([programs.require("sync"), "--file-system", tree])
        return {}

    name = f"agent-{initramfs.agent_digest()[:16]}-{runtime.parent.name}"
    return (await store.ensure(_KIND, name, build)).path / TREE


def _shift_owners(tree: Path, first: int) -> None:
    paths = (os.path.join(parent, name) for parent, *lists in os.walk(tree) for names in lists for name in names)
    for path in (str(tree), *paths):
        status = os.lstat(path)
        if status.st_uid < first:  # Not a second name of a file that is done.
            os.lchown(path, first + status.st_uid, first + status.st_gid)
            if status.st_mode & (stat.S_ISUID | stat.S_ISGID):  # A change of owner clears these.
                os.chmod(path, status.st_mode)


def _sweep(store: Store) -> None:
    """Remove the trees whose disks are gone, unless a sandbox still holds them."""
    for entry in store.entries(_KIND):
        if "source" in entry.record:
            source = store.find(*entry.record["source"])
            is_stale = source is None or source.id != entry.record["source_id"]
        else:
            is_stale = entry.age > _SPARE_AGENT_AGE
        if is_stale:
            with suppress(FileNotFoundError):
                fd = os.open(entry.path, os.O_RDONLY)
                try:
                    if try_lock(fd):
                        store.discard(entry)
                finally:
                    os.close(fd)
