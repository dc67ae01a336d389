"""A tenant's images, and the pools of sandboxes that are kept ready for them."""

from fumehood._util import tasks
from fumehood.backends.host.resources import temporary_directory
from fumehood.catalog.images import ImageCatalog
from fumehood.images import names
from fumehood.model.errors import AccessDenied
from fumehood.model.values import ImageInfo
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.pools import PoolManager, TenantPool
from fumehood.server.schemas import PoolIn, RecipeIn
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
        return await self._refresh_pool(caller, info)

    async def build(self, caller: Caller, given: RecipeIn, name: str, *, cache: bool) -> ImageInfo:
        caller.require("run")
        caller.starts_sandbox = True
        recipe = self._planner.recipe(caller.tenant, given, is_operator=caller.is_operator)
        async with self._sandboxes.building(caller.tenant, self._planner.context_of(caller)):
            info = await self._catalog(caller).build(recipe, name, cache=cache)
        return await self._refresh_pool(caller, info)

    async def import_archive(self, caller: Caller, name: str, upload: Upload, select: str | None) -> ImageInfo:
        context = self._planner.context_of(caller)
        _check_not_built_in(name)
        chunks = upload(context.host.max_image_bytes)
        async with caller.tenant.image_lock, temporary_directory(context.store) as directory:
            with context.store.explaining_errors():
                await save_upload(chunks, directory / "upload")
            info = await self._catalog(caller).import_from(directory / "upload", name, select)
        assert info is not None
        return await self._refresh_pool(caller, info)

    async def remove(self, caller: Caller, name: str) -> None:
        _check_not_built_in(name)
        await self._catalog(caller).remove(name)

    async def _refresh_pool(self, caller: Caller, info: ImageInfo) -> ImageInfo:
        await self._pools.refresh(caller.tenant, info.name)
        return info

    def pools(self, caller: Caller) -> list[TenantPool]:
        return self._pools.of(caller.tenant)

    async def set_pool(self, caller: Caller, name: str, given: PoolIn) -> TenantPool:
        caller.starts_sandbox = True
        return await self._pools.set(caller.tenant, name, given)

    async def remove_pool(self, caller: Caller, name: str) -> None:
        await self._pools.remove(caller.tenant, name)


def _check_not_built_in(name: str) -> None:
    if names.canonical(name).startswith("@"):
        raise AccessDenied(f"{name} is built in, and every tenant shares it", "Choose a name with no @.")
