"""Make an image's disk and record from a registry or from the host's files."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path

from fumehood._util import platforms, progress, tasks
from fumehood._util.progress import Gauge
from fumehood.config import HostConfig
from fumehood.images import built_in, dedup, gc
from fumehood.images.configuration import Configuration
from fumehood.images.files import directories, disks, layers
from fumehood.images.files.tree import Content, Tree
from fumehood.images.names import DISK
from fumehood.images.oci import layouts, manifests
from fumehood.images.oci.pulling import Pull
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.storage.store import Entry, Record, Store


async def pull(store: Store, name: str, directory: Path, host: HostConfig, known: Entry | None = None) -> Record:
    """Pull an image into `directory`. If the registry still has the `known` image, reuse its disk."""
    await tasks.in_thread(gc.sweep, store)
    with ExitStack() as stack:

        def fetch(gauge: Gauge) -> tuple[manifests.Parts | None, str]:
            manifest, digest = (source := Pull(store, name, host, gauge, stack)).resolve()
            is_unchanged = known and known.record.get("digest") == digest
            return None if is_unchanged else manifests.parts(source, manifest), digest

        try:
            parts, digest = await progress.working(f"Pulling {name}", fetch)
        except FumehoodError as error:
            if (similar := f"@{name.removesuffix(':latest')}") in built_in.PACKAGES:
                raise type(error)(error.cause, f"Did you mean {similar!r}? {error.hint}") from None
            raise
        if parts is None:
            assert known is not None
            os.link(known.path / DISK, directory / DISK)
            return known.record
        return await _from_parts(parts, name, directory, host) | {"source": "registry", "digest": digest}


async def read(path: Path, spool: Path, host: HostConfig) -> Tree:
    """Read a directory or a tar file into a tree, without interpreting it."""
    tree = Tree(host.max_image_bytes)

    def work(gauge: Gauge) -> None:
        def everything(_: str) -> tuple[bool, bool]:
            gauge.advance(0)  # This raises if the import was cancelled.
            return True, True

        if path.is_dir():
            directories.add(tree, path, everything)
        else:
            gauge.expect((content := Content.of(path)).size)
            layers.add(tree, gauge.counting(content.chunks()), spool, str(path), whiteouts=False)

    await progress.working(f"Reading {path.name}", work)
    if not tree.root.children:
        raise InvalidInput(f"{path} has no files in it", "Name an image's archive, layout, disk or directory.")
    return tree


async def from_tree(tree: Tree, name: str, select: str | None, directory: Path, host: HostConfig) -> Record:
    """Import a tree that holds either a container image or a plain root file system."""
    if parts := layouts.parts(tree, name, select):
        return await _from_parts(parts, name, directory, host)
    if select:
        raise InvalidInput("it is a root file system, with no images to select from", "Do not select one.")
    await check_architecture(tree)
    return await pack(tree, Configuration(), name, directory)


async def check_architecture(root: Tree) -> None:
    if found := await tasks.in_thread(_architecture_of, root):
        platforms.require(found, "that root file system", f"Use one for {platforms.host().platform}.")


def _architecture_of(tree: Tree) -> platforms.Architecture | None:
    """Return the architecture of the tree's shell, since a root file system has no other record of its own."""
    with suppress(InvalidInput):  # The shell may be a loop of symlinks.
        if (shell := tree.find("bin/sh")) and shell.content:
            return platforms.of_elf(next(shell.content.chunks(), b""))
    return None


async def _from_parts(parts: manifests.Parts, name: str, directory: Path, host: HostConfig) -> Record:
    tree, spool = Tree(host.max_image_bytes), directory / "layers"
    config = await progress.working(f"Verifying {name}", lambda gauge: manifests.unpack(parts, tree, spool, gauge))
    record = await pack(tree, config, name, directory)
    spool.unlink(missing_ok=True)
    return record


async def pack(tree: Tree, config: Configuration, name: str, directory: Path) -> Record:
    def work(gauge: Gauge) -> dict[str, str]:
        disks.pack(tree, directory / DISK, gauge)
        return dedup.digests_in(tree)

    digests = await progress.working(f"Packing {name}", work)
    workdir = tree.find(config.workdir or "/workspace")
    mains = sorted(each for each in (workdir.children if workdir else ()) if each.partition(".")[0] == "main")[:100]
    return config.to_record(os.urandom(8).hex(), digests, mains) | {"name": name}
