"""E2B's secrets: values for the headers that a sandbox's network rules add."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress

from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, NotFound, SandboxGone, SandboxPaused
from fumehood.model.policy import Secret
from fumehood.model.values import checked_name
from fumehood.server.e2b.networks import NetworkTranslator, placeholder
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.metadata import MetadataStore
from fumehood.server.tenancy.tenants import Tenant


class E2BSecretService:
    def __init__(self, metadata: MetadataStore, sandboxes: SandboxManager, networks: NetworkTranslator) -> None:
        self._metadata, self._sandboxes, self._networks = metadata, sandboxes, networks

    def all(self, caller: Caller) -> Iterable[Fields]:
        return self._metadata.of(caller.tenant, "secret").values()

    def find(self, caller: Caller, reference: str) -> Fields:
        if not (secret := self._metadata.find(caller.tenant, "secret", reference)):
            raise NotFound("there is no such secret", "List the secrets to see which exist.")
        return secret

    async def create(self, caller: Caller, name: str, value: str, metadata: Fields | None) -> Fields:
        if checked_name(name, "a secret") in self._metadata.of(caller.tenant, "secret"):
            raise Conflict(f"there is a secret named {name!r} already", "Update it.")
        new = {"id": f"sec_{os.urandom(8).hex()}", "name": name, "version": 0, "created": time.time(), "metadata": {}}
        return await self.update(caller, new, value, metadata)

    async def update(self, caller: Caller, secret: Fields, value: str, metadata: Fields | None) -> Fields:
        value = Secret("given", value, ["example.com"]).value  # This checks that the value can go into a header.
        secret = secret | {"value": value, "updated": time.time(), "version": secret["version"] + 1}
        secret |= {} if metadata is None else {"metadata": metadata}
        await self._metadata.put(caller.tenant, "secret", secret)
        await self._update_sandboxes(caller.tenant, secret["name"])
        return secret

    async def remove(self, caller: Caller, secret: Fields) -> None:
        await self._metadata.remove(caller.tenant, "secret", secret["name"])
        await self._update_sandboxes(caller.tenant, secret["name"])

    async def _update_sandboxes(self, tenant: Tenant, name: str) -> None:
        """Update the running sandboxes that use a secret. Paused ones are updated when they are next used."""
        rules = {each: str(each.meta.e2b.get("network", {}).get("rules")) for each in self._sandboxes.of(tenant)}
        for sandbox in (users := [each for each in rules if placeholder(name) in rules[each]]):
            sandbox.meta.e2b["is_stale"] = True
            await sandbox.save()
        for sandbox in users:
            with suppress(SandboxGone, SandboxPaused):
                if sandbox.status == "running":
                    await self._networks.refresh(sandbox)
