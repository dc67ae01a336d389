"""The registrar for a tenant's capabilities on a server."""

import dataclasses

from fumehood import config
from fumehood._util import tasks
from fumehood.capabilities import dsse, statement
from fumehood.capabilities.package import Package
from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage
from fumehood.client.transport import Transport, segment
from fumehood.model import encoding
from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound, Unsupported
from fumehood.model.result import ConnectionInfo, Usage


def _path(reference: str, rest: str = "") -> str:
    return f"/capabilities/{segment(reference)}{rest}"


def _capability(fields: encoding.Fields) -> Capability:
    return encoding.from_fields(Capability, fields)


class RemoteRegistrar:
    def __init__(self, server: Transport) -> None:
        self._server = server

    async def add(self, package: Package) -> Capability:
        body = statement.as_json(package) | {"attached_base64": package.attached, "signature": package.signature}
        try:
            return _capability(await self._server.call("POST", "/capabilities", body))
        except (InvalidInput, NotFound, LimitExceeded) as error:  # The server does not know the file's name.
            raise type(error)(error.cause.replace("the manifest:", f"{package.name}:", 1), error.hint) from None

    async def all(self, *, shared: bool) -> list[Capability]:
        return [*map(_capability, await self._server.call("GET", "/capabilities", shared=shared))]

    async def show(self, reference: str) -> Capability:
        return _capability(await self._server.call("GET", _path(reference)))

    async def remove(self, reference: str) -> None:
        await self._server.call("DELETE", _path(reference))

    async def call(self, reference: str, data: bytes, caller: str | None, *, wants_receipt: bool) -> CallResult:
        if caller is not None:
            raise Unsupported("on a server, the caller is the key's tenant", "Leave caller out.")
        fields = await self._server.call("POST", _path(reference, "/call"), content=data, receipt=wants_receipt)
        output = fields.pop("output")
        fields["usage"] = encoding.from_fields(Usage, fields["usage"])
        fields["connections"] = [encoding.from_fields(ConnectionInfo, each) for each in fields["connections"]]
        return dataclasses.replace(encoding.from_fields(CallResult, fields | {"output": None}), output=output)

    async def statement_for(self, package: Package) -> bytes:
        """Add the package to learn its image's digest. The rest of the statement is computed here, not trusted."""
        content = await tasks.in_thread(statement.content_of, package, config.load().host.languages)
        return statement.write(content, (await self.add(package)).image_digest)

    async def envelope(self, reference: str) -> dsse.Envelope:
        return dict(await self._server.call("GET", _path(reference, "/signature")))

    async def add_signatures(self, reference: str, signature: dsse.Envelope) -> Capability:
        return _capability(await self._server.call("POST", _path(reference, "/signature"), signature))

    async def verify(self, reference: str | Package, keys: list[str]) -> Capability:
        if isinstance(reference, Package):
            raise Unsupported("a server verifies only what has been added", "Add it, or use fumehood.Registry().")
        return _capability(await self._server.call("POST", _path(reference, "/verify"), {"keys": keys}))

    async def usage(self, capability_id: str | None) -> list[CapabilityUsage]:
        found = await self._server.call("GET", "/capability-usage", id=capability_id)
        return [encoding.from_fields(CapabilityUsage, each) for each in found]

    async def receipt_key(self) -> str:
        return str((await self._server.call("GET", "/receipt-key"))["key"])

    async def share(self, capability_id: str, tenant: str, *, is_shared: bool) -> None:
        await self._server.call("PUT" if is_shared else "DELETE", _path(capability_id, f"/shares/{segment(tenant)}"))
