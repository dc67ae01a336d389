"""The registrar for capabilities in this host's store."""

import json
import time

from fumehood._util import tasks
from fumehood.capabilities import accounts, dsse, keys, payloads, permissions, repository, source_check, statement
from fumehood.capabilities.call import Call
from fumehood.capabilities.convention import Callee
from fumehood.capabilities.host import Host
from fumehood.capabilities.package import Package, prefix_errors
from fumehood.capabilities.repository import CapabilityRepository
from fumehood.capabilities.statement import Content
from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage
from fumehood.images import content as image_content
from fumehood.images.image import StoredImage
from fumehood.model.errors import InvalidInput, Unsupported, VerificationFailed
from fumehood.sandbox import audit_events
from fumehood.sandbox.lifecycle import templates

_DEFAULT_CALLER = "local"


class LocalRegistrar:
    def __init__(self, host: Host) -> None:
        self.host, self.repository = host, CapabilityRepository(host.store)

    async def _assemble(self, package: Package) -> tuple[Content, bytes, StoredImage | None, Callee]:
        """Return a package's content, statement, image and program. No image is built until these checks pass."""
        host = self.host
        content = await tasks.in_thread(statement.content_of, package, host.context.host.languages)
        manifest = content.manifest
        with prefix_errors(package.name):
            callee = await tasks.in_thread(Callee, content, host.context.host.languages)
            for field in ("input_schema", "output_schema"):
                try:
                    if (schema := getattr(manifest, field)) is not None:
                        await host.validate_json(json.dumps(schema).encode(), is_schema=True)
                except payloads.InvalidJson as error:
                    raise error.as_error(InvalidInput, field, "See json-schema.org.") from None
            host.authorize(manifest)
        permissions.host_files(manifest, host.policy)
        permissions.check_image(manifest, wanted := statement.image_of(manifest, callee.language), host.policy)
        root = await host.image(wanted) if wanted else None
        digest = await image_content.digest(host.store, root) if root else None
        return content, statement.write(content, digest), root, callee

    def _signatures(self, package: Package, payload: bytes) -> dict[str, str]:
        if package.signature is None:
            return {}
        signed = dsse.unwrap(dsse.CAPABILITY, package.signature, "the signature")
        statement.check_signed(payload, signed.payload, package.name)
        return signed.signatures

    async def add(self, package: Package) -> Capability:
        content, payload, root, callee = await self._assemble(package)
        signatures = self._signatures(package, payload)
        if root:
            with prefix_errors(package.name):
                await source_check.check(self.host, content, callee, root)
        stored = await self.repository.add_signatures(await self.repository.add(content, payload, root), signatures)
        self._audit("capability.added", stored.name, digest=stored.digest, signers=list(stored.signatures))
        return stored.describe()

    async def all(self, *, shared: bool) -> list[Capability]:
        def describe_all() -> list[Capability]:
            return [each.describe() for each in self.repository.open_intact(self.repository.names())]

        return [] if shared else await tasks.in_thread(describe_all)

    async def show(self, reference: str) -> Capability:
        return self.repository.find(reference).describe()

    async def remove(self, reference: str) -> None:
        def work() -> None:
            for name in names:
                self.repository.remove(name)
                templates.forget(self.host.store, name)
            if not self.repository.names(capability_id := repository.split(reference)[0]):
                accounts.forget(self.host.store, capability_id)

        names = self.repository.matching(reference)
        with self.host.store.explaining_errors():
            await tasks.in_thread(work)
        for name in names:
            self._audit("capability.removed", name)

    async def call(self, reference: str, data: bytes, caller: str | None, *, wants_receipt: bool) -> CallResult:
        call = Call(self.host, self.repository.find(reference), caller or _DEFAULT_CALLER, wants_receipt=wants_receipt)
        raw = await call.run(data)
        return CallResult(output=json.loads(raw.output), **raw.fields)

    async def statement_for(self, package: Package) -> bytes:
        return (await self._assemble(package))[1]

    async def envelope(self, reference: str) -> dsse.Envelope:
        await (stored := self.repository.find(reference)).verify(())
        return dsse.envelope(dsse.CAPABILITY, stored.statement, stored.signatures)

    async def add_signatures(self, reference: str, signature: dsse.Envelope) -> Capability:
        stored, signed = self.repository.find(reference), dsse.unwrap(dsse.CAPABILITY, signature, "the signature")
        statement.check_signed(stored.statement, signed.payload, stored.name)
        stored = await self.repository.add_signatures(stored, signed.signatures)
        self._audit("capability.signed", stored.name, digest=stored.digest, signers=list(signed.signatures))
        return stored.describe()

    async def verify(self, reference: str | Package, keys: list[str]) -> Capability:
        trusted = keys or self.host.trusted_keys()
        if isinstance(reference, str):
            await (stored := self.repository.find(reference)).verify(trusted, thoroughly=True)
            return stored.describe()
        if reference.signature is None:
            raise VerificationFailed(f"{reference.name} has no signature", "It goes beside the manifest, in FILE.sig.")
        signatures = self._signatures(reference, payload := await self.statement_for(reference))
        repository.require_trust(reference.name, signatures, trusted)
        return repository.describe(payload, signatures, time.time())

    async def usage(self, capability_id: str | None) -> list[CapabilityUsage]:
        name = version = None
        if capability_id is not None:
            self.repository.matching(capability_id)
            name, version, _ = repository.split(capability_id)
        found = await tasks.in_thread(accounts.totals, self.host.store, name)
        return [each for each in found if version in (None, each.version)]

    async def receipt_key(self) -> str:
        return keys.to_openssh(keys.for_receipts(self.host.store))

    async def share(self, capability_id: str, tenant: str, *, is_shared: bool) -> None:
        raise Unsupported("only a server has tenants to share with", "Use connect().Registry(), or set FUMEHOOD_URL.")

    def _audit(self, event: str, name: str, **fields: object) -> None:
        audit_events.try_add(self.host.context.audit_log, event, {"capability": name, **fields})
