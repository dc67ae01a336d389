"""What a `Registry` needs of the place that keeps its capabilities: this host's store, or a server."""

from typing import Protocol

from fumehood.capabilities.dsse import Envelope
from fumehood.capabilities.package import Package
from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage


class Registrar(Protocol):
    async def add(self, package: Package) -> Capability: ...

    async def all(self, *, shared: bool) -> list[Capability]: ...

    async def show(self, reference: str) -> Capability: ...

    async def remove(self, reference: str) -> None: ...

    async def call(self, reference: str, data: bytes, caller: str | None, *, wants_receipt: bool) -> CallResult: ...

    async def statement_for(self, package: Package) -> bytes:
        """With the digest of the image that it would run in here."""

    async def envelope(self, reference: str) -> Envelope:
        """Its statement, and whatever signatures it has."""

    async def endorse(self, reference: str, signature: Envelope) -> Capability: ...

    async def verify(self, reference: str | Package, keys: list[str]) -> Capability:
        """With no `keys`, the policy's are wanted."""

    async def usage(self, identity: str | None) -> list[CapabilityUsage]: ...

    async def receipt_key(self) -> str: ...

    async def share(self, identity: str, tenant: str, *, is_shared: bool) -> None: ...
