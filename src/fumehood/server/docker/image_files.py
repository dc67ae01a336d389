"""Images to and from archives: `save`, `load`, `import`, `commit` and `export`."""

import dataclasses
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

from fumehood._util import platforms, progress, tasks
from fumehood._util.progress import Gauge
from fumehood.backends.context import Context
from fumehood.backends.host.resources import temporary_directory
from fumehood.images import exporting, image, importing
from fumehood.images.configuration import Configuration
from fumehood.images.files import archives, disks, layers
from fumehood.images.files.tree import Content, Tree, walk
from fumehood.images.image import StoredImage
from fumehood.images.oci import layouts
from fumehood.images.plans import budget, dockerfile, sources
from fumehood.images.plans.stages import Stage
from fumehood.model.errors import InvalidInput
from fumehood.server.docker.images import DockerImageService, id_of, name_for_tag, reconfigured, shown_name, stored_name
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.services.uploads import Upload, save_upload
from fumehood.server.tenancy.callers import Caller
from fumehood.storage.store import Entry, Record

_CHANGES = (
    "CMD",
    "ENTRYPOINT",
    "ENV",
    "EXPOSE",
    "HEALTHCHECK",
    "LABEL",
    "ONBUILD",
    "STOPSIGNAL",
    "USER",
    "VOLUME",
    "WORKDIR",
)
_MAX_IMAGES = 100


class ImageFileService:
    def __init__(self, planner: Planner, images: DockerImageService) -> None:
        self._planner, self._images = planner, images

    @asynccontextmanager
    async def _workspace(self, caller: Caller) -> AsyncIterator[tuple[Context, Path]]:
        """Yield a temporary directory. A tenant does such work one piece at a time, since it takes so much room."""
        context = self._planner.context_of(caller)
        async with caller.tenant.image_lock, temporary_directory(context.store) as directory:
            with context.store.explaining_errors():
                yield context, directory

    async def _read(self, context: Context, directory: Path, upload: Upload) -> Tree:
        await save_upload(upload(context.host.max_image_bytes), directory / "upload")
        tree = await importing.read(directory / "upload", directory / "spool", context.host)
        (directory / "upload").unlink()
        return tree

    async def load(self, caller: Caller, upload: Upload) -> AsyncGenerator[str, None]:
        """Store every image of an archive, and yield a line for the client about each."""
        async with self._workspace(caller) as (context, directory):
            tree = await self._read(context, directory, upload)
            listed = await tasks.in_thread(layouts.images_in, tree)
            if not 0 < len(listed) <= _MAX_IMAGES:
                hint = f"Make one with `docker save`, of up to {_MAX_IMAGES}. `docker import` takes a root file system."
                raise InvalidInput("the archive has no image, or too many", hint)
            for number, known in enumerate(listed):
                tags = [name_for_tag(each, "") for each in known if "@" not in stored_name(each)]
                (into := directory / str(number)).mkdir()
                select = known[0] if known else None
                record = await importing.from_tree(tree, "the image", select, into, context.host)
                entry = await self._images.tag(caller, _stored(into, record), tags, "import")
                self._images.event("load", id_of(entry), None)
                for line in [f"Loaded image: {each}" for each in tags] or [f"Loaded image ID: {id_of(entry)}"]:
                    yield line

    async def import_root(self, caller: Caller, upload: Upload, tags: list[str], changes: Sequence[str]) -> Entry:
        async with self._workspace(caller) as (context, directory):
            tree = await self._read(context, directory, upload)
            await importing.check_architecture(tree)
            configuration = await _changed(Configuration(), changes)
            record = await importing.pack(tree, configuration, "the image", directory)
            entry = await self._images.tag(caller, _stored(directory, record), tags, "import")
        self._images.event("import", id_of(entry), shown_name(entry))
        return entry

    async def commit(
        self,
        caller: Caller,
        base: StoredImage,
        layer: Path | None,
        configuration: Configuration,
        tags: list[str],
        changes: Sequence[str],
    ) -> Entry:
        configuration = await _changed(configuration, changes)
        if not layer:
            return await self._images.tag(caller, reconfigured(base, configuration), tags)
        async with self._workspace(caller) as (context, directory):
            tree = await _merged(context, directory, base, layer)
            record = await importing.pack(tree, configuration, "the image", directory)
            return await self._images.tag(caller, _stored(directory, record), tags)

    async def export(self, caller: Caller, base: StoredImage, layer: Path | None) -> AsyncGenerator[bytes, None]:
        async with self._workspace(caller) as (context, directory):
            async for chunk in archives.streamed(_chunks(await _merged(context, directory, base, layer))):
                yield chunk

    async def save(self, caller: Caller, references: Sequence[str]) -> AsyncGenerator[bytes, None]:
        """Yield an archive that is both an OCI layout and input for `docker load`."""
        if not 0 < len(references) <= _MAX_IMAGES:
            raise InvalidInput(f"name from 1 to {_MAX_IMAGES} images")
        async with self._workspace(caller) as (_, directory):
            chosen: dict[str, tuple[Entry, list[str]]] = {}
            for reference in references:
                entry = await self._images.find_entry(reference)
                tags = chosen.setdefault(entry.id, (entry, []))[1]
                if not id_of(entry).removeprefix("sha256:").startswith(reference.removeprefix("sha256:")):
                    tags += filter(None, [shown_name(entry)])

            def work(gauge: Gauge) -> Tree:
                archive, added = Tree(), []
                for number, (entry, tags) in enumerate(chosen.values()):
                    (scratch := directory / str(number)).mkdir()
                    made_on = platforms.of_record(entry.record)
                    added.append((exporting.add_blobs(archive, image.of(entry), scratch, gauge, made_on=made_on), tags))
                exporting.add_index(archive, added)
                return archive

            async for chunk in archives.streamed(_chunks(await progress.working("Saving images", work))):
                yield chunk


def _stored(directory: Path, record: Record) -> StoredImage:
    return image.from_record("the image", directory / image.DISK, record)


def _chunks(tree: Tree) -> Iterator[bytes]:
    return archives.chunks(each for each in walk(tree.root) if each[0])


async def _merged(context: Context, directory: Path, base: StoredImage, layer: Path | None) -> Tree:
    def work(gauge: Gauge) -> Tree:
        disks.add(tree := Tree(context.host.max_image_bytes), base.disk, spool := directory / "spool", gauge)
        if layer:
            layers.add(tree, gauge.counting(Content.of(layer).chunks()), spool, "the container's changes")
        return tree

    return await progress.working("Reading the container's files", work)


async def _changed(configuration: Configuration, changes: Sequence[str]) -> Configuration:
    """Apply Dockerfile instructions that change only the configuration."""
    lines = [line for each in changes for line in each.splitlines() if line.strip()]
    for word in {line.split()[0] for line in lines if line.split()[0].upper() not in _CHANGES}:
        raise InvalidInput(f"{word:.40} is not a valid change command", f"Use {', '.join(_CHANGES)}.")

    async def stage_on(name: str) -> Stage:
        other = {key: value for key, value in configuration.other.items() if key != "OnBuild"}
        return Stage(None, dataclasses.replace(configuration, other=other))

    async def download(*_: object) -> Tree:
        raise InvalidInput("a change cannot download anything")

    source = sources.Source("changes", "\n".join(["FROM base", *lines]), lambda patterns: Tree(), {}, None, {})
    planner = dockerfile.Planner(source, budget.Budget(budget.FOR_A_TENANT), stage_on, download)
    return (await planner.target()).configuration if lines else configuration
