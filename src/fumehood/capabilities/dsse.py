"""DSSE, the Dead Simple Signing Envelope, with Ed25519. A signature's `keyid` is its public key."""

import base64
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from fumehood.capabilities import checker, keys
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, VerificationFailed
from fumehood.sandbox.fs import inputs

CAPABILITY = "application/vnd.fumehood.capability+json"
RECEIPT = "application/vnd.fumehood.receipt+json"
MAX_SIGNATURES = 16

Envelope = dict[str, Any]
Given = Mapping[str, Any] | str | os.PathLike[str]

_MAX_BYTES = 16 << 20


class Opened(NamedTuple):
    """Every signature holds. Whether to trust those who made them is still to be decided."""

    payload: bytes
    signatures: dict[str, str]  # By public key.


def _signed_bytes(kind: str, payload: bytes) -> bytes:
    return b"DSSEv1 %d %b %d %b" % (len(kind), kind.encode(), len(payload), payload)


def sign(kind: str, payload: bytes, key: Ed25519PrivateKey) -> dict[str, str]:
    return {keys.spelling(key): base64.b64encode(key.sign(_signed_bytes(kind, payload))).decode()}


def envelope(kind: str, payload: bytes, signatures: Mapping[str, str]) -> Envelope:
    listed = [{"keyid": key, "sig": signature} for key, signature in signatures.items()]
    return {"payloadType": kind, "payload": base64.b64encode(payload).decode(), "signatures": listed}


def check(kind: str, payload: bytes, signatures: Mapping[str, str], name: str) -> None:
    for signer, signature in signatures.items():
        with suppress(InvalidSignature, ValueError):
            (key,) = keys.parse_public(signer)
            key.verify(_decoded(signature), _signed_bytes(kind, payload))
            if keys.spelling(key) == signer:
                continue
        raise VerificationFailed(f"a signature on {name} does not hold", "It was changed after it was signed.")


def unwrap(kind: str, given: Mapping[str, Any], name: str) -> Opened:
    with suppress(KeyError, TypeError, ValueError):
        signatures = {each["keyid"]: each["sig"] for each in given["signatures"]}
        are_text = all(isinstance(part, str) for pair in signatures.items() for part in pair)
        if given["payloadType"] == kind and are_text and 0 < len(signatures) <= MAX_SIGNATURES:
            check(kind, payload := _decoded(given["payload"]), signatures, name)
            return Opened(payload, signatures)
    raise VerificationFailed(f"{name} is no DSSE envelope of the type {kind}", "Give it as it was written.")


def load(given: Given, name: str) -> Mapping[str, Any]:
    """An envelope, or a file on this host that has one."""
    if isinstance(given, Mapping):
        return given
    with inputs.open_host_file(path := checks.checked(name, checks.host_path, given)) as file:
        data = file.read(_MAX_BYTES)
    with suppress(ValueError, InvalidInput):
        if isinstance(found := checker.parse(text.decode(data, name)), dict):
            return found
    raise VerificationFailed(f"{path} is no DSSE envelope", "Give it as it was written.")


def save(written: Envelope, path: Path) -> None:
    try:
        path.write_text(json.dumps(written, indent=2) + "\n")
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}", "Check the path and its permissions.") from None


def payload_of(unchecked: Envelope) -> bytes:
    return _decoded(unchecked["payload"])


def _decoded(encoded: object) -> bytes:
    """In either alphabet, as DSSE asks, but in the one spelling that its bytes have there."""
    if not isinstance(encoded, str):
        raise ValueError("it is not text")
    data = base64.urlsafe_b64decode(encoded)
    if encoded.encode() not in (base64.b64encode(data), base64.urlsafe_b64encode(data)):
        raise ValueError("it is not base64")
    return data
