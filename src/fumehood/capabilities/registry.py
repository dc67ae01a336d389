"""`aio.Registry`: add, call, sign and verify capabilities."""

import builtins
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import EllipsisType
from typing import Any, Protocol

from fumehood import config
from fumehood._util import platforms, tasks
from fumehood.backends.context import Context
from fumehood.capabilities import dsse, keys, package, payloads, statement
from fumehood.capabilities.package import ManifestSource, Package
from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage
from fumehood.config.capability_policy import CapabilityPolicy
from fumehood.model import checks, text
from fumehood.model.errors import InputRejected, InvalidInput, NotFound, VerificationFailed
from fumehood.model.policy import Secret
from fumehood.model.result import Isolation

Directory = str | os.PathLike[str] | None
Reference = str | Capability

_MAX_CALLER = 200


class Registrar(Protocol):
    """What a `Registry` delegates to: this host's store (`local.py`) or a server (`client/registrar.py`)."""

    async def add(self, package: Package) -> Capability: ...

    async def all(self, *, shared: bool) -> list[Capability]: ...

    async def show(self, reference: str) -> Capability: ...

    async def remove(self, reference: str) -> None: ...

    async def call(self, reference: str, data: bytes, caller: str | None, *, wants_receipt: bool) -> CallResult: ...

    async def statement_for(self, package: Package) -> bytes:
        """Return the statement to sign, which includes the digest of the image that this host would use."""

    async def envelope(self, reference: str) -> dsse.Envelope:
        """Return a stored capability's statement with its signatures, if it has any."""

    async def add_signatures(self, reference: str, signature: dsse.Envelope) -> Capability: ...

    async def verify(self, reference: str | Package, keys: list[str]) -> Capability:
        """Check a capability's content and signatures. With no `keys`, use the policy's trusted keys."""

    async def usage(self, capability_id: str | None) -> list[CapabilityUsage]: ...

    async def receipt_key(self) -> str: ...

    async def share(self, capability_id: str, tenant: str, *, is_shared: bool) -> None: ...


class Registry:
    """The capabilities in this host's store. `docs/guides/capabilities.md` describes manifests and calls.

    Name a capability as `ID` (its latest version), `ID@VERSION` or `ID@sha256:DIGEST`. `policy` replaces the one in the
    config file. A capability receives only those `secrets` that it declares.
    """

    def __init__(
        self,
        *,
        policy: CapabilityPolicy | None = None,
        secrets: Mapping[str, str] | Iterable[Secret] = (),
        backend: str | None = None,
        isolation: Isolation | Sequence[Isolation] | None = None,
        _registrar: Registrar | None = None,
    ) -> None:
        arguments = {"capabilities": policy, "backend": backend, "isolation": isolation}
        self._registrar = _registrar or local_registrar(config.load(arguments), _secrets_by_name(secrets))

    async def add(
        self, manifest: ManifestSource, *, directory: Directory = None, signature: dsse.EnvelopeSource | None = None
    ) -> Capability:
        """Add a capability from a manifest's file, directory or fields. Its image is built or pulled now, and kept.

        Paths in the manifest are relative to `directory`, which defaults to the file's own. `signature` defaults to the
        file's `.sig`. Adding the same content again does nothing. Other content for that version raises `Conflict`.
        """
        return await self._registrar.add(await tasks.in_thread(package.read, manifest, directory, signature))

    async def list(self, *, shared: bool = False) -> builtins.list[Capability]:
        """List every version of every capability. With `shared`, list those that other tenants share with you."""
        return await self._registrar.all(shared=bool(shared))

    async def show(self, capability: Reference) -> Capability:
        """Describe one version of a capability."""
        return await self._registrar.show(_reference(capability))

    async def remove(self, capability: Reference) -> None:
        """Remove a capability. An id without a version removes every version."""
        await self._registrar.remove(_reference(capability))

    async def call(
        self,
        capability: Reference,
        input: object | EllipsisType = ...,
        *,
        receipt: bool = False,
        caller: str | None = None,
    ) -> CallResult:
        """Call a capability in a fresh sandbox. `input` is any JSON value, and defaults to `{}`.

        A call that produces no valid output raises an error. Usage and quotas are counted for `caller`.
        """
        data = payloads.encode({} if input is ... else input)
        return await self._call(_reference(capability), data, caller, wants_receipt=bool(receipt))

    async def _call(self, reference: str, data: bytes, caller: str | None, wants_receipt: bool) -> CallResult:
        """Call with input that is already encoded, which the command uses to pass JSON on without parsing it."""
        if len(data) > payloads.MAX_BYTES:
            raise InputRejected(f"the input is over {text.format_size(payloads.MAX_BYTES)}", "Send it in parts.")
        if caller is not None and not (isinstance(caller, str) and 0 < len(caller) <= _MAX_CALLER):
            raise InvalidInput(f"caller cannot be {caller!r:.80}", f"Give text of 1 to {_MAX_CALLER} characters.")
        return await self._registrar.call(reference, data, caller, wants_receipt=wants_receipt)

    async def sign(
        self,
        capability: Reference | ManifestSource,
        key: keys.KeySource,
        *,
        password: str | None = None,
        directory: Directory = None,
    ) -> dict[str, Any]:
        """Sign a stored capability, or a manifest given as a `Path` or as its fields, and return the DSSE envelope.

        For a `Path`, the envelope is also written beside the manifest, where `add` finds it.
        """
        signer, signature_file = keys.load_private(key, password), None
        if isinstance(capability, str | Capability):
            payload = dsse.payload_of(await self._registrar.envelope(_reference(capability)))
        else:
            read = await tasks.in_thread(lambda: package.read(capability, directory, signed=False))
            keys.check_not_among(key, read.attached)
            payload = await self._registrar.statement_for(read)
            if not isinstance(capability, Mapping):
                signature_file = package.signature_path(package.manifest_path(capability))
        signatures = _existing_signatures(signature_file, payload) | dsse.sign(dsse.CAPABILITY, payload, signer)
        envelope = dsse.envelope(dsse.CAPABILITY, payload, signatures)
        reference = f"{json.loads(payload)['manifest']['id']}@{statement.digest(payload)}"
        with suppress(NotFound):  # It need not have been added.
            await self._registrar.add_signatures(reference, envelope)
        if signature_file:
            dsse.save(envelope, signature_file)
        return envelope

    async def verify(
        self,
        capability: Reference | ManifestSource,
        key: keys.KeySource | Iterable[keys.KeySource] = (),
        *,
        directory: Directory = None,
        signature: dsse.EnvelopeSource | None = None,
    ) -> Capability:
        """Verify a stored capability or a manifest, given as for `sign`. This reads the whole image.

        Raises `VerificationFailed` if any part was altered, or if none of the public keys in `key` signed it. Without a
        `key`, the policy's `trusted_keys` are used.
        """
        trusted = keys.load_public(key)
        if isinstance(capability, str | Capability):
            return await self._registrar.verify(_reference(capability), trusted)
        read = await tasks.in_thread(package.read, capability, directory, signature)
        return await self._registrar.verify(read, trusted)

    async def usage(self, id: str | None = None) -> builtins.list[CapabilityUsage]:
        """Return the totals for each version and caller."""
        return await self._registrar.usage(id)

    async def receipt_key(self) -> str:
        """Return the public key that verifies this host's receipts."""
        return await self._registrar.receipt_key()

    async def share(self, id: str, tenant: str) -> None:
        """On a server, let another tenant see and call every version, as `OWNER:ID`."""
        await self._registrar.share(id, tenant, is_shared=True)

    async def unshare(self, id: str, tenant: str) -> None:
        """Stop sharing a capability with a tenant."""
        await self._registrar.share(id, tenant, is_shared=False)


def local_registrar(loaded: config.Config, secrets: Mapping[str, str | Secret]) -> Registrar:
    platforms.check()
    from fumehood.capabilities.host import Host
    from fumehood.capabilities.local import LocalRegistrar

    context = Context(loaded.host)
    return LocalRegistrar(Host(context, loaded.options, context.store, secrets))


def _reference(capability: Reference) -> str:
    if isinstance(capability, Capability):
        return capability.reference
    return str(checks.checked("a capability's name", checks.string, capability))


def _secrets_by_name(secrets: object) -> dict[str, str | Secret]:
    """Validate `secrets`. The error never quotes them."""
    if isinstance(secrets, Mapping):
        if all(isinstance(each, str) for each in (*secrets, *secrets.values())):
            return dict(secrets)
    elif isinstance(secrets, Iterable):
        listed = list(secrets)
        if all(isinstance(each, Secret) for each in listed):
            return {each.env: each for each in listed}
    raise InvalidInput("secrets must be names with their values, or Secrets", 'Give {"API_KEY": value}.')


def _existing_signatures(path: Path | None, payload: bytes) -> dict[str, str]:
    """Return the signatures in a `.sig` file, if they are for the same statement."""
    with suppress(NotFound, VerificationFailed):
        if path and (signed := dsse.unwrap(dsse.CAPABILITY, dsse.load(path, "it"), "it")).payload == payload:
            return signed.signatures
    return {}
