"""Check a manifest against the operator's policy. This happens when it is added, and again at every call."""

import fnmatch
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fumehood.backends import selection
from fumehood.capabilities import payloads
from fumehood.capabilities.manifest import WASM, Manifest
from fumehood.config import SandboxOptions
from fumehood.config.capability_policy import CapabilityPolicy
from fumehood.model import text
from fumehood.model.errors import BackendUnavailable, FumehoodError, InvalidInput, RightRefused
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network, Secret, ceiling
from fumehood.network import names
from fumehood.sandbox.exec.request import DEFAULT_TIMEOUT

# A guest holds several copies of a payload, and Python uses up to four bytes for each character.
_DEFAULT_MEMORY_MIB, _LARGE_INPUT_BYTES = 512, 16 << 20

_CAPPED = ("timeout", "cpus", "memory_mib", "disk_mib", "max_processes")


def _refused(manifest: Manifest, what: str, field: str, allowed: object) -> RightRefused:
    shown = (", ".join(map(str, allowed)) or "none") if isinstance(allowed, tuple) else str(allowed).lower()
    hint = f"The operator's policy, [capabilities] in the config, has {field}: {shown}."
    return RightRefused(f"{manifest.id} may not have {what}", hint)


def limits(
    manifest: Manifest, policy: CapabilityPolicy, options: SandboxOptions, input_bytes: int = 0
) -> dict[str, Any]:
    """Return a call's limits. One that the manifest omits has its default, or the policy's maximum if that is lower."""
    found = dict(manifest.limits)
    for name in _CAPPED:
        default = getattr(options, name, DEFAULT_TIMEOUT)
        if name == "memory_mib" and name not in options.explicit:
            default = _DEFAULT_MEMORY_MIB * (2 if input_bytes > _LARGE_INPUT_BYTES else 1)
        limit = getattr(policy, name)
        if found.setdefault(name, min(default, limit)) > limit:
            raise _refused(manifest, f"limits.{name} = {found[name]:g}", name, limit)
    return dict.fromkeys(("max_input_bytes", "max_output_bytes"), payloads.MAX_BYTES) | found


def too_large(kind: type[FumehoodError], manifest: Manifest, which: str, limit: int) -> FumehoodError:
    cause = f"the {which} of {manifest.id} is over {text.format_size(limit)}"
    return kind(cause, f"That is its limits.max_{which}_bytes.")


def check_image(manifest: Manifest, wanted: str | Image | None, policy: CapabilityPolicy) -> None:
    base = str(wanted._base) if isinstance(wanted, Image) else wanted
    if base and not any(fnmatch.fnmatchcase(base, each) or base == f"{each}:latest" for each in policy.images):
        raise _refused(manifest, f"the image {base}", "images", policy.images)
    if isinstance(wanted, Image) and not policy.builds:
        raise _refused(manifest, "an image built for it", "builds", False)


def host_files(manifest: Manifest, policy: CapabilityPolicy) -> dict[str, Path]:
    """Map each host file's path in the sandbox to its real path on the host."""
    found = {path: Path(os.path.realpath(path)) for path in manifest.host_files}
    for path, real in found.items():
        if not any(real.is_relative_to(os.path.realpath(root)) for root in policy.files):
            raise _refused(manifest, f"the host's {path!r:.200}", "files", policy.files)
    return found


def network(manifest: Manifest, policy: CapabilityPolicy) -> Network | None:
    """Return the network policy, without secrets. A secret's hosts are allowed even if `allow` omits them."""
    if manifest.secrets and not policy.secrets:
        raise _refused(manifest, "a secret", "secrets", False)
    declared = manifest.network or Network()
    if not (allow := [*declared.allow, *(host for each in manifest.secrets for host in each.hosts)]):
        return None
    if host := ceiling.first_not_covered(allow, policy.allow, names.own_addresses()):
        raise _refused(manifest, f"the host {host}", "allow", policy.allow)
    return Network(list(dict.fromkeys(allow)), [*declared.deny, *policy.deny])


def secrets(manifest: Manifest, given: Mapping[str, str | Secret]) -> list[Secret]:
    """Return the secrets that the manifest declares. One that was given with its own hosts is limited to those."""
    granted = []
    for wanted in manifest.secrets:
        if (secret := given.get(wanted.env)) is None:
            hint = "Give it with --secret or Registry(secrets=...). On a server, its owner stores it under that name."
            raise RightRefused(f"{manifest.id} has not been given the secret {wanted.env}", hint)
        if isinstance(secret, Secret) and (host := ceiling.first_not_covered(wanted.hosts, secret.hosts)):
            raise RightRefused(f"{manifest.id} may not send {wanted.env} to {host}", "Add that to the secret's hosts.")
        granted.append(Secret(wanted.env, secret.value if isinstance(secret, Secret) else secret, wanted.hosts))
    return granted


def check_backend(manifest: Manifest, policy: CapabilityPolicy, options: SandboxOptions) -> None:
    """Refuse a backend unless the policy lists it, or the settings would allow it for any call."""
    try:
        selection.named(manifest.backend)
    except InvalidInput as error:
        raise InvalidInput(f"backend cannot be {manifest.backend!r:.80}", error.hint) from None
    allowed = dict.fromkeys((*(each.name for each in selection.named(options.backend)), *policy.backends))
    if manifest.backend not in ("auto", WASM, *allowed):
        raise _refused(manifest, f"the backend {manifest.backend}", "backends", policy.backends)


def options_for(
    manifest: Manifest, policy: CapabilityPolicy, options: SandboxOptions, granted: Network | None
) -> SandboxOptions:
    """Return the sandbox's options. It inherits the host's backend, isolation and default limits."""
    if not (isolation := tuple(kind for kind in options.isolation if kind in manifest.isolation)):
        cause = f"{manifest.id} needs isolation {' or '.join(map(repr, manifest.isolation))}"
        raise BackendUnavailable(cause, f"The settings accept only {', '.join(options.isolation)}.")
    overrides = {name: value for name, value in limits(manifest, policy, options).items() if hasattr(options, name)}
    backend = WASM if manifest.runtime == WASM else manifest.backend
    named = {"backend": backend} if backend != "auto" else {}
    overrides |= {"isolation": isolation, "network": granted, "image": None, "user": None, **named}
    explicit = (options.explicit - {"image", "user"}).union(manifest.limits, named)
    return options.replace(**overrides, explicit=explicit, from_call=frozenset(named))
