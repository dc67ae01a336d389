"""Listing, pulling, building, importing, exporting and removing images."""

import os
from pathlib import Path
from typing import Self

from fumehood import config
from fumehood._util import platforms, progress, tasks
from fumehood.backends import selection
from fumehood.backends.base import Spec
from fumehood.backends.context import Context
from fumehood.config import SandboxOptions
from fumehood.images import built_in, exporting, image, importing, names, runtime, scratch
from fumehood.images import gc as image_gc
from fumehood.images.configuration import Configuration
from fumehood.images.files.tree import Tree
from fumehood.images.mounts import MountDisk
from fumehood.model import checks
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.model.image_spec import Image
from fumehood.model.values import ImageInfo
from fumehood.sandbox.build import builder
from fumehood.sandbox.lifecycle import launch
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.storage.store import Record, remove_tree

_EXT_MAGIC, _EXT_MAGIC_AT = b"\x53\xef", 1080


class ImageCatalog:
    def __init__(self, context: Context, options: SandboxOptions) -> None:
        """`options` only chooses the backend and the isolation that builds use."""
        platforms.check()
        self._context, self._options, self._store, self._host = context, options, context.store, context.host

    @classmethod
    def of(cls, loaded: config.Config | None = None) -> Self:
        loaded = loaded or config.load()
        return cls(Context(loaded.host), loaded.options)

    def all(self) -> list[ImageInfo]:
        with self._store.explaining_errors():
            return sorted(map(image.describe, self._store.entries(image.KIND)), key=lambda each: each.name)

    def inspect(self, name: str) -> ImageInfo:
        return image.describe(image.existing(self._store, name))

    async def pull(self, name: str) -> ImageInfo:
        store, name = self._store, names.canonical(name)
        if name.startswith("@"):
            await image.ensure(store, name, self._host)
            return self.inspect(name)

        async def build(directory: Path) -> Record:
            return await importing.pull(store, name, directory, self._host, image.find(store, name))

        return image.describe(await store.put(image.KIND, names.directory_of(name), build))

    async def build(self, recipe: Image, name: str, *, cache: bool) -> ImageInfo:
        if not isinstance(recipe, Image):
            raise InvalidInput(f"the recipe cannot be a {type(recipe).__name__}", "Give a fumehood.Image.")
        name = name_for_build(name)
        built = await builder.build(self._context, self._options, recipe, cache=cache)
        return image.describe(await image.tag(self._store, built, name, "build"))

    async def import_from(self, source: object, name: str, select: str | None) -> ImageInfo | None:
        """Import an image, or the runtime. Return None for the runtime."""
        path, name = checks.checked("path", checks.host_path, source), names.canonical(name)
        if "@" in name and name not in (*built_in.PACKAGES, exporting.RUNTIME):
            raise InvalidInput(f"{name} is a digest, or is not the name of a built-in image", "Choose one with no @.")
        if not path.is_file() and not path.is_dir():
            raise NotFound(f"there is no file or directory {path}", "Check the path. It cannot be a pipe.")

        async def build(directory: Path) -> Record:
            (work := directory / "work").mkdir()
            plain = await self._as_tar(path, work) if _is_ext_disk(path) else path
            tree = await importing.read(plain, work / "spool", self._host)
            if name == exporting.RUNTIME:
                record = await tasks.in_thread(exporting.unpack_runtime, tree, directory)
            else:
                record = await importing.from_tree(tree, name, select, directory, self._host) | {"source": "import"}
            await tasks.in_thread(remove_tree, work)
            return record

        if name == exporting.RUNTIME:
            await self._store.put(runtime.KIND, runtime.NAME, build)
            return None
        return image.describe(await self._store.put(image.KIND, names.directory_of(name), build))

    async def _as_tar(self, disk: Path, work: Path) -> Path:
        """Convert an ext4 disk to a tar file inside a VM, so that the host's kernel never mounts it."""
        options = builder.step_options(self._context, self._options)
        if "kernel" not in selection.named(options.backend)[0].features and not self._store.is_untrusted:
            options = options.replace(backend="auto", isolation=SandboxOptions.isolation)
        plan = Plan.choose(self._context, options, frozenset({"commands", "kernel"}))
        record = await importing.pack(Tree(0), Configuration(), "an empty root", work)
        root = image.from_record("an empty root", work / image.DISK, record)
        with progress.step(f"Reading {disk.name} in a VM"):
            await tasks.in_thread(scratch.copy_without_zeros, disk, work / "disk")
            (work / "disk").chmod(0o444)
            guest_runtime = await runtime.ensure(self._store, self._host)
            spec = Spec(guest_runtime, root, 1, 512, 16, 16, MountDisk("", work / "disk"))
            async with launch.launch(plan, spec) as guest:
                try:
                    await builder.export(guest, "disk", work / "disk.tar", self._host.max_image_bytes)
                except InvalidInput as error:
                    reason = error.cause.partition(": ")[2]
                    raise InvalidInput(f"cannot read {disk}: {reason}", "Run e2fsck on it, and try again.") from None
        return work / "disk.tar"

    async def export(self, name: str, target: object) -> None:
        path = checks.checked("path", checks.host_path, target)
        if name == exporting.RUNTIME:
            await runtime.ensure(self._store, self._host)
        elif name in built_in.PACKAGES:
            await image.ensure(self._store, name, self._host)
        await exporting.export(self._store, name, path)

    async def remove(self, name: str) -> None:
        with self._store.explaining_errors():
            damaged = self._store.path_of(image.KIND, names.directory_of(names.canonical(name)))
            if damaged.exists() and not image.find(self._store, name):
                await tasks.in_thread(remove_tree, damaged)
            else:
                await tasks.in_thread(self._store.discard, image.existing(self._store, name))
            await tasks.in_thread(image_gc.sweep, self._store)

    async def gc(self, *, everything: bool) -> int:
        def work(gauge: progress.Gauge) -> int:
            before = image_gc.size(self._store)
            image_gc.sweep(self._store, everything=everything)
            return max(0, before - image_gc.size(self._store))

        with self._store.explaining_errors():
            return await progress.working("Dropping caches", work)


def name_for_build(name: str) -> str:
    if "@" in (name := names.canonical(name)):
        raise InvalidInput(f"{name} is a built-in image's name, or a digest", "Choose one with no @.")
    return name


def _is_ext_disk(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(_EXT_MAGIC_AT + 2)
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}", "Check its permissions.") from None
    # An archive could have those bytes by chance, but does not start with zeros or a boot sector's code.
    return start[_EXT_MAGIC_AT:] == _EXT_MAGIC and (not any(start[:512]) or start[510:512] == b"\x55\xaa")


async def list_images() -> list[ImageInfo]:
    """List the stored images, sorted by name."""
    return ImageCatalog.of().all()


async def inspect_image(name: str) -> ImageInfo:
    """Describe a stored image, without pulling it. Raise `NotFound` if there is none."""
    return ImageCatalog.of().inspect(name)


async def pull_image(name: str) -> ImageInfo:
    """Pull the current version of an image from its registry, replacing any stored image of that name."""
    return await ImageCatalog.of().pull(name)


async def build_image(image: Image, name: str, *, cache: bool = True) -> ImageInfo:
    """Build an image now, and store it under `name`. With `cache=False`, every step runs again."""
    return await ImageCatalog.of().build(image, name, cache=cache)


async def import_image(path: str | os.PathLike[str], name: str, *, select: str | None = None) -> ImageInfo:
    """Import an image from an OCI layout, a `docker save` archive, a root tarball, an ext4 disk or a directory.

    `select` names the image to import from an archive that has several.
    """
    if name == exporting.RUNTIME:
        raise InvalidInput(f"{name} is not an image", "Import it with `fumehood image import`.")
    info = await ImageCatalog.of().import_from(path, name, select)
    assert info is not None
    return info


async def export_image(name: str, path: str | os.PathLike[str]) -> None:
    """Write an archive that `import_image`, `docker load` and skopeo all read."""
    await ImageCatalog.of().export(name, path)


async def remove_image(name: str) -> None:
    """Remove an image. Sandboxes, pools and snapshots that were made from it keep working."""
    await ImageCatalog.of().remove(name)


async def gc(*, everything: bool = False) -> int:
    """Remove caches that are stale or unused for a week, or all with `everything`. Return the bytes freed."""
    return await ImageCatalog.of().gc(everything=everything)
