"""Where capabilities are checked, built and run. This is the library's own host; a server has one for each request."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

from fumehood import backends
from fumehood.backends import Choice
from fumehood.capabilities import keys, payloads, rights
from fumehood.capabilities.convention import Setting
from fumehood.capabilities.manifest import Manifest
from fumehood.config import Settings
from fumehood.images import image
from fumehood.images.image import StoredImage
from fumehood.model.image_spec import Image
from fumehood.model.policy import Secret
from fumehood.model.result import Result
from fumehood.sandbox import oneshot
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle import launch
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.templates import Preparation
from fumehood.storage.store import Store


class Host:
    """`settings` are the caller's. `store` and `secrets` are those of the capabilities' owner."""

    def __init__(self, settings: Settings, store: Store, secrets: Mapping[str, str | Secret]) -> None:
        self.settings, self.store, self.secrets = settings, store, secrets
        self.policy = rights.policy_of(settings)
        self.owner: str | None = None  # Unless that is the caller.

    def trusted_keys(self) -> list[str]:
        """They are read each time, so that taking one out of its file takes effect at once."""
        return keys.load_public(self.policy.trusted_keys)

    def grant(self, manifest: Manifest) -> Settings:
        """The settings of its sandbox, with no secret in them yet, if it may have all that it asks for."""
        rights.check_backend(manifest, self.settings)
        return rights.settings_for(manifest, self.settings, rights.network(manifest, self.policy))

    def place(self, settings: Settings, needs: frozenset[str]) -> tuple[Settings, Choice]:
        return settings, backends.choose(settings, needs)

    async def examine(self, data: bytes, schema: Any = None, **more: bool) -> str:
        return await payloads.examine(data, schema, **more)

    async def image(self, wanted: str | Image) -> StoredImage:
        if isinstance(wanted, str):
            return await image.ensure(self.store, wanted, self.settings)
        from fumehood.sandbox.build import builder  # Slow.

        return await builder.build(self.store, wanted, self.settings)

    @asynccontextmanager
    async def sandbox(self, where: Setting, root: StoredImage, wish: Preparation | None) -> AsyncIterator[Guest]:
        settings, choice, _ = where
        if not settings.network:
            spec = await launch.prepare(self.store, settings, root)
            async with launch.launch(choice, settings, spec, preparation=wish) as guest:
                yield guest
            return
        from fumehood.sandbox.lifecycle.local import LocalController  # Slow.

        controller = LocalController(choice, settings, root)
        controller.preparation = wish
        await controller.start()
        try:
            async with controller.use() as guest:
                yield guest
        finally:
            await controller.close(discard=True)

    async def run(self, guest: Guest | None, order: ExecRequest) -> Result:
        """A module has no guest."""
        return await (runner.run(guest, order) if guest else oneshot.perform(order))
