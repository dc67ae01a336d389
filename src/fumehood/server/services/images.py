"""A tenant's images, and the pools of sandboxes that are kept ready for them."""

import base64
import dataclasses
from collections.abc import Callable
from pathlib import Path

from fumehood._util import progress, tasks
from fumehood.backends.host.resources import temporary_directory
from fumehood.catalog.images import ImageCatalog, name_for_build
from fumehood.images import image, names
from fumehood.images.plans import sources
from fumehood.images.plans.context import decode
from fumehood.model import checks, text
from fumehood.model.errors import AccessDenied, InvalidInput
from fumehood.model.image_spec import check_secrets
from fumehood.model.values import ImageInfo
from fumehood.sandbox.build import builder
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.pools import PoolManager, TenantPool
from fumehood.server.schemas import DockerfileIn, PoolIn, RecipeIn
from fumehood.server.services import build_log
from fumehood.server.services.uploads import Upload, save_upload
from fumehood.server.tenancy.callers import Caller


class ImageService:
    def __init__(self, planner: Planner, sandboxes: SandboxManager, pools: PoolManager) -> None:
        self._planner, self._sandboxes, self._pools = planner, sandboxes, pools

    def _catalog(self, caller: Caller) -> ImageCatalog:
        context = self._planner.context_of(caller)
        return ImageCatalog(context, self._planner.for_builds(context, self._planner.defaults))

    async def all(self, caller: Caller) -> list[ImageInfo]:
        return await tasks.in_thread(self._catalog(caller).all)

    async def inspect(self, caller: Caller, name: str) -> ImageInfo:
        return await tasks.in_thread(self._catalog(caller).inspect, name)

    async def pull(self, caller: Caller, name: str) -> ImageInfo:
        async with caller.tenant.image_lock:
            info = await self._catalog(caller).pull(name)
        return await self.refresh_pool(caller, info)

    async def build(self, caller: Caller, given: RecipeIn, name: str, *, cache: bool) -> ImageInfo:
        caller.require("run")
        caller.starts_sandbox = True
        recipe = self._planner.recipe(caller.tenant, given, is_operator=caller.is_operator)
        async with self._sandboxes.building(caller.tenant, self._planner.context_of(caller)):
            info = await self._catalog(caller).build(recipe, name, cache=cache)
        return await self.refresh_pool(caller, info)

    async def build_dockerfile(
        self,
        caller: Caller,
        given: DockerfileIn,
        upload: Upload,
        log: build_log.Log,
        stored_name: Callable[[str], str] = str,
    ) -> ImageInfo:
        """Build the Dockerfile of an uploaded context, which is a tar archive and may be compressed.

        `log` gets each line of the build's log, once the upload has been read. With no name, the image is `build-ID`.
        """
        caller.require("run")
        caller.starts_sandbox = True
        context, name = self._planner.context_of(caller), None if given.name is None else name_for_build(given.name)
        steps = RecipeIn(steps=given.steps, network=given.network)
        recipe = self._planner.recipe(caller.tenant, steps, is_operator=caller.is_operator)
        secrets = {key: _decoded(value, "a secret") for key, value in given.secrets_base64.items()}
        check_secrets(secrets)
        checks.env(given.args)
        chunks = upload(most := context.host.max_image_bytes)
        async with (
            self._sandboxes.building(caller.tenant, context) as options,
            temporary_directory(context.store) as directory,
        ):
            with context.store.explaining_errors():
                await save_upload(chunks, directory / "upload")
                source = await progress.working(
                    "Reading the context", lambda gauge: _read_source(given, secrets, directory, most, gauge)
                )
            source = dataclasses.replace(source, stored_name=stored_name)
            built = await build_log.following(
                log, lambda: builder.build(context, options, recipe, cache=given.cache, source=source)
            )
            entry = await image.tag(context.store, built, name or names.canonical(built.name), "build")
        return await self.refresh_pool(caller, image.describe(entry))

    async def import_archive(self, caller: Caller, name: str, upload: Upload, select: str | None) -> ImageInfo:
        context = self._planner.context_of(caller)
        _check_not_built_in(name)
        chunks = upload(context.host.max_image_bytes)
        async with caller.tenant.image_lock, temporary_directory(context.store) as directory:
            with context.store.explaining_errors():
                await save_upload(chunks, directory / "upload")
            info = await self._catalog(caller).import_from(directory / "upload", name, select)
        assert info is not None
        return await self.refresh_pool(caller, info)

    async def remove(self, caller: Caller, name: str) -> None:
        _check_not_built_in(name)
        await self._catalog(caller).remove(name)

    async def refresh_pool(self, caller: Caller, info: ImageInfo) -> ImageInfo:
        await self._pools.refresh(caller.tenant, info.name)
        return info

    def pools(self, caller: Caller) -> list[TenantPool]:
        return self._pools.of(caller.tenant)

    async def set_pool(self, caller: Caller, name: str, given: PoolIn) -> TenantPool:
        caller.starts_sandbox = True
        return await self._pools.set(caller.tenant, name, given)

    async def remove_pool(self, caller: Caller, name: str) -> None:
        await self._pools.remove(caller.tenant, name)


def _decoded(value: str, what: str) -> bytes:
    try:
        return base64.b64decode(value, validate=True)
    except ValueError:
        raise InvalidInput(f"{what} is not base64", "Encode it, with no line breaks.") from None


def _read_source(
    given: DockerfileIn, secrets: dict[str, bytes], directory: Path, max_bytes: int, gauge: progress.Gauge
) -> sources.Source:
    tree = sources.unpack(directory / "upload", directory / "spool", max_bytes, gauge)
    (directory / "upload").unlink()
    if given.dockerfile_base64 is None:
        path, content = sources.read_uploaded(tree, given.dockerfile)
        sources.drop_ignored(tree, path)
    else:
        path = text.printable((given.dockerfile or "Dockerfile")[:200])
        content = decode(_decoded(given.dockerfile_base64, "dockerfile_base64"), path)
    return sources.Source(path, content, lambda patterns: tree, given.args, given.target, secrets)


def _check_not_built_in(name: str) -> None:
    if names.canonical(name).startswith("@"):
        raise AccessDenied(f"{name} is built in, and every tenant shares it", "Choose a name with no @.")
