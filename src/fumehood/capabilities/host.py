"""The environment in which capabilities are checked, built and run. A server subclasses it for its tenants."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any

from fumehood.backends.context import Context
from fumehood.capabilities import keys, payloads, permissions
from fumehood.capabilities.manifest import Manifest
from fumehood.config import SandboxOptions
from fumehood.config.capability_policy import CapabilityPolicy
from fumehood.images import image
from fumehood.images.image import StoredImage
from fumehood.model.image_spec import Image
from fumehood.model.policy import Secret
from fumehood.model.result import Result
from fumehood.sandbox import oneshot
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.storage.store import Store


class Host:
    """`context` and `options` are the caller's. `store` and `secrets` are those of the capabilities' owner."""

    def __init__(
        self, context: Context, options: SandboxOptions, store: Store, secrets: Mapping[str, str | Secret]
    ) -> None:
        self.context, self.options, self.store, self.secrets = context, options, store, secrets
        self.policy = context.host.capabilities or CapabilityPolicy()
        self.owner: str | None = None  # None if the owner is the caller.

    def trusted_keys(self) -> list[str]:
        """Read the keys afresh, so that removing one from its file takes effect at once."""
        return keys.load_public(self.policy.trusted_keys)

    def authorize(self, manifest: Manifest) -> SandboxOptions:
        """Check the manifest against the policy, and return its sandbox's options without any secret."""
        permissions.check_backend(manifest, self.policy, self.options)
        return permissions.options_for(manifest, self.policy, self.options, permissions.network(manifest, self.policy))

    def require_running(self) -> None:
        """Raise if the caller may store capabilities, but not run code."""

    def plan(self, options: SandboxOptions, needs: frozenset[str]) -> Plan:
        return Plan.choose(self.context, options, needs)

    async def validate_json(self, data: bytes, schema: Any = None, **more: bool) -> str:
        return await payloads.validate(data, schema, **more)

    async def image(self, wanted: str | Image) -> StoredImage:
        if isinstance(wanted, str):
            return await image.ensure(self.store, wanted, self.context.host)
        from fumehood.sandbox.build import builder  # Slow to import.

        return await builder.build(self.context, self.options, wanted)

    def sandbox(self, plan: Plan) -> AbstractAsyncContextManager[LocalGuest]:
        return oneshot.session(plan)

    async def run(self, plan: Plan, guest: LocalGuest | None, request: ExecRequest) -> Result:
        """Run a call in its guest. A WebAssembly module has none."""
        return await (runner.run(guest, request) if guest else oneshot.run(plan, request))
