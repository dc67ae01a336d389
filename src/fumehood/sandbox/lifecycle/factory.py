"""What starts the sandboxes of a pool."""

import asyncio
import dataclasses
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from typing import Generic, TypeVar

from fumehood.backends.context import BackendInfo
from fumehood.backends.host.resources import temporary_directory
from fumehood.config import SandboxOptions
from fumehood.images.image import StoredImage
from fumehood.model.errors import InvalidInput
from fumehood.model.languages import Language
from fumehood.sandbox.lifecycle import launch, templates
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.local import ImageResolver, LocalController
from fumehood.sandbox.lifecycle.plan import Plan

C = TypeVar("C", bound=Controller, covariant=True)
L = TypeVar("L", bound=LocalController)


class Factory(ABC, Generic[C]):
    """Starts a pool's sandboxes, which all have the same options."""

    knows_backend = True  # Otherwise `backend` and `options` are right only once one sandbox has started.

    def __init__(
        self, backend: BackendInfo, options: SandboxOptions, languages: Sequence[Language], *, has_snapshot: bool
    ) -> None:
        if options.sync:
            raise InvalidInput("a pool's sandboxes cannot all be synced with one directory", "Use a Sandbox for that.")
        self.backend, self.options, self.languages = backend, options, languages
        self.has_snapshot = has_snapshot
        self.is_bare = not (has_snapshot or options.workspace or options.mounts)
        self.stack = AsyncExitStack()  # The pool closes this after its last sandbox.

    async def open(self) -> None:
        """Take hold of what the sandboxes start from."""

    @abstractmethod
    async def start(self, is_idle: Callable[[], bool]) -> C:
        """Start one. `is_idle` tells whether no job is waiting for it, so that there is time to warm it up."""


class LocalFactory(Factory[L]):
    """It keeps its own links to the snapshot or the image, which may be removed or replaced while the pool lives."""

    def __init__(
        self, kind: type[L], plan: Plan, resolve_image: ImageResolver = launch.named_image, *, warms_up: bool = True
    ) -> None:
        super().__init__(plan.choice.info, plan.options, plan.context.host.languages, has_snapshot=bool(plan.origin))
        self._kind, self.plan, self._resolve_image = kind, plan, resolve_image
        self._warms_up, self._pinning = warms_up, asyncio.Lock()

    async def open(self) -> None:
        await self.stack.enter_async_context(self.plan.backend.for_pool())
        if origin := self.plan.origin:
            path = await self.stack.enter_async_context(temporary_directory(store := self.plan.context.store)) / "state"
            with store.explaining_errors():
                shutil.copytree(origin.path, path, copy_function=os.link)
            self.plan = self.plan.replace(origin=origin._replace(path=path))

    async def image(self) -> StoredImage:
        async with self._pinning:
            if not (image := self.plan.image):
                image, store = await self._resolve_image(self.plan), self.plan.context.store
                path = await self.stack.enter_async_context(temporary_directory(store)) / "image"
                with store.explaining_errors():
                    os.link(image.disk, path)
                self.plan = self.plan.replace(image=(image := dataclasses.replace(image, disk=path)))
            return image

    async def start(self, is_idle: Callable[[], bool]) -> L:
        if not self.plan.origin:
            await self.image()
        await (controller := self._kind(self.plan)).start()
        try:
            async with controller.use() as guest:
                guest.has_waited = True
                if self._warms_up and self.is_bare and is_idle():
                    await templates.warm_up(guest)
        except BaseException:
            await controller.close()
            raise
        return controller
