"""`aio.Registry`."""

import builtins
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import EllipsisType
from typing import Any

from fumehood import config
from fumehood._util import platforms, tasks
from fumehood.backends.context import Context
from fumehood.capabilities import dsse, keys, package, payloads, statement
from fumehood.capabilities.package import Given as Manifest
from fumehood.capabilities.registrar import Registrar
from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage
from fumehood.config.capability_policy import CapabilityPolicy
from fumehood.model import checks, text
from fumehood.model.errors import InputRejected, InvalidInput, NotFound, VerificationFailed
from fumehood.model.policy import Secret
from fumehood.model.result import Isolation

Directory = str | os.PathLike[str] | None
Reference = str | Capability

_LONGEST_CALLER = 200


class Registry:
    """The capabilities in this host's store. `docs/capabilities.md` has the manifest and the calling convention.

    A capability is named by `ID`, for its latest version, by `ID@VERSION` or by `ID@sha256:DIGEST`.
    `policy` takes the place of the config's. A capability gets those of the `secrets` that it declares.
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
        self._registrar = _registrar or on_this_host(config.load(arguments), _by_name(secrets))

    async def add(
        self, manifest: Manifest, *, directory: Directory = None, signature: dsse.Given | None = None
    ) -> Capability:
        """From a manifest's file, its directory or its fields. Its image is built or pulled now, and kept with it.

        Its paths lead from `directory`, by default the file's own. `signature` is by default the file's `.sig`.
        To add the same again changes nothing. Other content under the same version is a `Conflict`.
        """
        return await self._registrar.add(await tasks.in_thread(package.read, manifest, directory, signature))

    async def list(self, *, shared: bool = False) -> builtins.list[Capability]:
        """Every version of each or, with `shared`, of those that a server's other tenants have shared with this one."""
        return await self._registrar.all(shared=bool(shared))

    async def show(self, capability: Reference) -> Capability:
        return await self._registrar.show(_named(capability))

    async def remove(self, capability: Reference) -> None:
        """An id alone stands for every version."""
        await self._registrar.remove(_named(capability))

    async def call(
        self,
        capability: Reference,
        input: object | EllipsisType = ...,
        *,
        receipt: bool = False,
        caller: str | None = None,
    ) -> CallResult:
        """Run it in a fresh sandbox. `input` is any JSON value, by default `{}`. Whatever gives no output raises.

        `caller` is whom its usage and its quotas are counted for.
        """
        data = payloads.encode({} if input is ... else input)
        return await self._call(_named(capability), data, caller, wants_receipt=bool(receipt))

    async def _call(self, reference: str, data: bytes, caller: str | None, *, wants_receipt: bool) -> CallResult:
        if len(data) > payloads.MAX_BYTES:
            raise InputRejected(f"the input is over {text.format_size(payloads.MAX_BYTES)}", "Send it in parts.")
        if caller is not None and not (isinstance(caller, str) and 0 < len(caller) <= _LONGEST_CALLER):
            raise InvalidInput(f"caller cannot be {caller!r:.80}", f"Give text of 1 to {_LONGEST_CALLER} characters.")
        return await self._registrar.call(reference, data, caller, wants_receipt=wants_receipt)

    async def sign(
        self,
        capability: Reference | Manifest,
        key: keys.Given,
        *,
        password: str | None = None,
        directory: Directory = None,
    ) -> dict[str, Any]:
        """Sign one that is here, or a manifest, given as a `Path` or as its fields. Returns the DSSE envelope.

        For a `Path`, that is also written beside the file, where `add` finds it.
        """
        signer, beside = keys.load_private(key, password), None
        if isinstance(capability, str | Capability):
            stated = dsse.payload_of(await self._registrar.envelope(_named(capability)))
        else:
            read = await tasks.in_thread(lambda: package.read(capability, directory, signed=False))
            keys.check_not_among(key, read.attached)
            stated = await self._registrar.statement_for(read)
            beside = (
                None if isinstance(capability, Mapping) else package.signature_beside(package.manifest_at(capability))
            )
        signatures = _earlier(beside, stated) | dsse.sign(dsse.CAPABILITY, stated, signer)
        envelope = dsse.envelope(dsse.CAPABILITY, stated, signatures)
        with suppress(NotFound):  # It need not have been added.
            await self._registrar.add_signatures(
                f"{json.loads(stated)['manifest']['id']}@{statement.digest(stated)}", envelope
            )
        if beside:
            dsse.save(envelope, beside)
        return envelope

    async def verify(
        self,
        capability: Reference | Manifest,
        key: keys.Given | Iterable[keys.Given] = (),
        *,
        directory: Directory = None,
        signature: dsse.Given | None = None,
    ) -> Capability:
        """Raises `VerificationFailed` if any of it has been altered, or if no public `key` has signed it.

        With no `key`, the policy's `trusted_keys` stand in. It takes what `sign` takes, and reads the whole image.
        """
        trusted = keys.load_public(key)
        if isinstance(capability, str | Capability):
            return await self._registrar.verify(_named(capability), trusted)
        return await self._registrar.verify(
            await tasks.in_thread(package.read, capability, directory, signature), trusted
        )

    async def usage(self, id: str | None = None) -> builtins.list[CapabilityUsage]:
        """The totals of each version and caller."""
        return await self._registrar.usage(id)

    async def receipt_key(self) -> str:
        """The public key that the host's receipts verify with."""
        return await self._registrar.receipt_key()

    async def share(self, id: str, tenant: str) -> None:
        """On a server, let another tenant see and call every version, as `OWNER:ID`."""
        await self._registrar.share(id, tenant, is_shared=True)

    async def unshare(self, id: str, tenant: str) -> None:
        await self._registrar.share(id, tenant, is_shared=False)


def on_this_host(loaded: config.Config, secrets: Mapping[str, str | Secret]) -> Registrar:
    platforms.check()
    from fumehood.capabilities.host import Host
    from fumehood.capabilities.local import LocalRegistrar

    context = Context(loaded.host)
    return LocalRegistrar(Host(context, loaded.options, context.store, secrets))


def _named(capability: Reference) -> str:
    return (
        capability.reference
        if isinstance(capability, Capability)
        else checks.checked("a capability's name", checks.string, capability)
    )


def _by_name(secrets: object) -> dict[str, str | Secret]:
    """No error repeats one."""
    if isinstance(secrets, Mapping):
        if all(isinstance(each, str) for each in (*secrets, *secrets.values())):
            return dict(secrets)
    elif isinstance(secrets, Iterable):
        listed = list(secrets)
        if all(isinstance(each, Secret) for each in listed):
            return {each.env: each for each in listed}
    raise InvalidInput("secrets must be names with their values, or Secrets", 'Give {"API_KEY": value}.')


def _earlier(path: Path | None, stated: bytes) -> dict[str, str]:
    """Others' signatures, if they are of the same statement."""
    with suppress(NotFound, VerificationFailed):
        if path and (signed := dsse.unwrap(dsse.CAPABILITY, dsse.load(path, "it"), "it")).payload == stated:
            return signed.signatures
    return {}
