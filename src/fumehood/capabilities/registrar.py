"""The interface between a `Registry` and its storage, which is this host's store or a server."""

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
        """Return the statement to sign, which includes the digest of the image that this host would use."""

    async def envelope(self, reference: str) -> Envelope:
        """Return a stored capability's statement with its signatures, if it has any."""

    async def add_signatures(self, reference: str, signature: Envelope) -> Capability: ...

    async def verify(self, reference: str | Package, keys: list[str]) -> Capability:
        """Check a capability's content and signatures. With no `keys`, use the policy's trusted keys."""

    async def usage(self, identity: str | None) -> list[CapabilityUsage]: ...

    async def receipt_key(self) -> str: ...

    async def share(self, identity: str, tenant: str, *, is_shared: bool) -> None: ...
