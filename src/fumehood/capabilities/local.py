"""The registrar of a store on this host."""

import json
import time

from fumehood._util import tasks
from fumehood.capabilities import accounts, dsse, keys, payloads, permissions, repository, statement
from fumehood.capabilities.call import Call
from fumehood.capabilities.convention import Callee
from fumehood.capabilities.host import Host
from fumehood.capabilities.package import Package, blaming
from fumehood.capabilities.repository import CapabilityRepository
from fumehood.capabilities.statement import Content
from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage
from fumehood.images import content as image_content
from fumehood.images.image import StoredImage
from fumehood.model.errors import InvalidInput, Unsupported, VerificationFailed
from fumehood.sandbox import audit_events
from fumehood.sandbox.lifecycle import templates

USUAL_CALLER = "local"


class LocalRegistrar:
    def __init__(self, host: Host) -> None:
        self.host, self.repository = host, CapabilityRepository(host.store)

    async def _assemble(self, package: Package) -> tuple[Content, bytes, StoredImage | None]:
        """Its content, its statement and its image. Nothing is built for one that has a mistake or asks too much."""
        host = self.host
        content = await tasks.in_thread(statement.content_of, package, host.context.host.languages)
        manifest = content.manifest
        with blaming(package.name):
            callee = await tasks.in_thread(Callee, content, host.context.host.languages)
            for field in ("input_schema", "output_schema"):
                try:
                    if (schema := getattr(manifest, field)) is not None:
                        await host.validate_json(json.dumps(schema).encode(), is_a_schema=True)
                except payloads.Fault as fault:
                    raise fault.as_error(InvalidInput, field, "See json-schema.org.") from None
            host.authorize(manifest)
        permissions.host_files(manifest, host.policy)
        permissions.check_image(manifest, wanted := statement.image_of(manifest, callee.language), host.policy)
        root = await host.image(wanted) if wanted else None
        digest = await image_content.digest(host.store, root) if root else None
        return content, statement.write(content, digest), root

    def _signatures(self, package: Package, stated: bytes) -> dict[str, str]:
        if package.signature is None:
            return {}
        signed = dsse.unwrap(dsse.CAPABILITY, package.signature, "the signature")
        statement.check_signed(stated, signed.payload, package.name)
        return signed.signatures

    async def add(self, package: Package) -> Capability:
        content, stated, root = await self._assemble(package)
        signatures = self._signatures(package, stated)
        stored = await self.repository.add_signatures(await self.repository.add(content, stated, root), signatures)
        self._record("capability.added", stored.name, digest=stored.digest, signers=list(stored.signatures))
        return stored.describe()

    async def all(self, *, shared: bool) -> list[Capability]:
        return await tasks.in_thread(
            lambda: [] if shared else [each.describe() for each in self.repository.open_intact(self.repository.names())]
        )

    async def show(self, reference: str) -> Capability:
        return self.repository.find(reference).describe()

    async def remove(self, reference: str) -> None:
        def work() -> None:
            for name in names:
                self.repository.remove(name)
                templates.forget(self.host.store, name)
            if not self.repository.names(identity := repository.split(reference)[0]):
                accounts.forget(self.host.store, identity)

        names = self.repository.matching(reference)
        with self.host.store.explaining_errors():
            await tasks.in_thread(work)
        for name in names:
            self._record("capability.removed", name)

    async def call(self, reference: str, data: bytes, caller: str | None, *, wants_receipt: bool) -> CallResult:
        call = Call(self.host, self.repository.find(reference), caller or USUAL_CALLER, wants_receipt=wants_receipt)
        answer = await call.run(data)
        return CallResult(output=json.loads(answer.output), **answer.fields)

    async def statement_for(self, package: Package) -> bytes:
        return (await self._assemble(package))[1]

    async def envelope(self, reference: str) -> dsse.Envelope:
        await (stored := self.repository.find(reference)).verify(())
        return dsse.envelope(dsse.CAPABILITY, stored.statement, stored.signatures)

    async def add_signatures(self, reference: str, signature: dsse.Envelope) -> Capability:
        stored, signed = self.repository.find(reference), dsse.unwrap(dsse.CAPABILITY, signature, "the signature")
        statement.check_signed(stored.statement, signed.payload, stored.name)
        stored = await self.repository.add_signatures(stored, signed.signatures)
        self._record("capability.signed", stored.name, digest=stored.digest, signers=list(signed.signatures))
        return stored.describe()

    async def verify(self, reference: str | Package, keys: list[str]) -> Capability:
        trusted = keys or self.host.trusted_keys()
        if isinstance(reference, str):
            await (stored := self.repository.find(reference)).verify(trusted, thoroughly=True)
            return stored.describe()
        if reference.signature is None:
            raise VerificationFailed(f"{reference.name} has no signature", "It goes beside the manifest, in FILE.sig.")
        signatures = self._signatures(reference, stated := await self.statement_for(reference))
        repository.require_trust(reference.name, signatures, trusted)
        return repository.describe(stated, signatures, time.time())

    async def usage(self, identity: str | None) -> list[CapabilityUsage]:
        if identity is not None:
            self.repository.matching(identity)
        name, version, _ = repository.split(identity) if identity is not None else (None, None, None)
        found = await tasks.in_thread(accounts.totals, self.host.store, name)
        return [each for each in found if version in (None, each.version)]

    async def receipt_key(self) -> str:
        return keys.to_openssh(keys.for_receipts(self.host.store))

    async def share(self, identity: str, tenant: str, *, is_shared: bool) -> None:
        raise Unsupported("only a server has tenants to share with", "Use connect().Registry(), or set FUMEHOOD_URL.")

    def _record(self, event: str, name: str, **fields: object) -> None:
        audit_events.try_add(self.host.context.audit_log, event, {"capability": name, **fields})
