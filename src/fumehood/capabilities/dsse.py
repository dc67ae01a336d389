"""DSSE, the Dead Simple Signing Envelope, with Ed25519. A signature's `keyid` is its public key."""

import base64
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from fumehood.capabilities import checker, keys
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, Unsupported, VerificationFailed
from fumehood.sandbox.fs import inputs
from fumehood.storage.store import Record, Store

CAPABILITY = "application/vnd.fumehood.capability+json"
RECEIPT = "application/vnd.fumehood.receipt+json"
MAX_SIGNATURES = 16

Envelope = dict[str, Any]
EnvelopeSource = Mapping[str, Any] | str | os.PathLike[str]

_MAX_BYTES = 16 << 20
_RECORD_FORMAT = 1


class _Signature(msgspec.Struct):
    keyid: str
    sig: str


class _Envelope(msgspec.Struct, rename="camel"):
    payload_type: str
    payload: str
    signatures: list[_Signature]


class Signed(NamedTuple):
    """A payload whose signatures are all valid. The caller must still decide whether to trust the signers."""

    payload: bytes
    signatures: dict[str, str]  # By public key.


def _signed_bytes(kind: str, payload: bytes) -> bytes:
    return b"DSSEv1 %d %b %d %b" % (len(kind), kind.encode(), len(payload), payload)


def sign(kind: str, payload: bytes, key: Ed25519PrivateKey) -> dict[str, str]:
    return {keys.to_openssh(key): base64.b64encode(key.sign(_signed_bytes(kind, payload))).decode()}


def envelope(kind: str, payload: bytes, signatures: Mapping[str, str]) -> Envelope:
    listed = [{"keyid": key, "sig": signature} for key, signature in signatures.items()]
    return {"payloadType": kind, "payload": base64.b64encode(payload).decode(), "signatures": listed}


def check(kind: str, payload: bytes, signatures: Mapping[str, str], name: str) -> None:
    for signer, signature in signatures.items():
        with suppress(InvalidSignature, ValueError):
            (key,) = keys.parse_public(signer)
            key.verify(_decode_base64(signature), _signed_bytes(kind, payload))
            if keys.to_openssh(key) == signer:
                continue
        raise VerificationFailed(f"a signature on {name} is invalid", "It was changed after it was signed.")


def unwrap(kind: str, source: Mapping[str, Any], name: str) -> Signed:
    with suppress(msgspec.ValidationError, ValueError):
        parsed = msgspec.convert(source, _Envelope)
        signatures = {each.keyid: each.sig for each in parsed.signatures}
        if parsed.payload_type == kind and 0 < len(signatures) <= MAX_SIGNATURES:
            check(kind, payload := _decode_base64(parsed.payload), signatures, name)
            return Signed(payload, signatures)
    raise VerificationFailed(f"{name} is not a DSSE envelope of type {kind}", "Use the original, unmodified file.")


def sign_record(kind: str, record: Record, store: Store) -> Envelope:
    """Sign a receipt, or the manifest of a lab's evidence, with the host's key."""
    payload = checker.canonical({"format": _RECORD_FORMAT, **record})
    return envelope(kind, payload, sign(kind, payload, keys.for_receipts(store)))


def verify_record(kind: str, source: Mapping[str, Any], trusted: list[str], name: str) -> Record:
    """Return the record that `sign_record` signed, if it used one of the `trusted` keys."""
    payload, signatures = unwrap(kind, source, name)
    if not signatures.keys() & trusted:
        raise VerificationFailed(f"that key did not sign {name}", f"It was signed by {', '.join(signatures)}.")
    record: Record = json.loads(payload)
    if record["format"] > _RECORD_FORMAT:
        raise Unsupported(f"{name} was written by a later fumehood", "Upgrade fumehood.")
    return record


def load(source: EnvelopeSource, name: str) -> Mapping[str, Any]:
    """Return the envelope itself, or read it from a file."""
    if isinstance(source, Mapping):
        return source
    with inputs.open_host_file(path := checks.checked(name, checks.host_path, source)) as file:
        data = file.read(_MAX_BYTES)
    with suppress(ValueError, InvalidInput):
        if isinstance(parsed := checker.parse(text.decode(data, name)), dict):
            return parsed
    raise VerificationFailed(f"{path} is not a DSSE envelope", "Use the original, unmodified file.")


def save(envelope: Envelope, path: Path) -> None:
    try:
        path.write_text(json.dumps(envelope, indent=2) + "\n")
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}", "Check the path and its permissions.") from None


def payload_of(envelope: Envelope) -> bytes:
    return _decode_base64(envelope["payload"])


def _decode_base64(encoded: str) -> bytes:
    """Decode either base64 alphabet, as DSSE requires, but reject an encoding that is not canonical."""
    data = base64.urlsafe_b64decode(encoded)
    if encoded.encode() not in (base64.b64encode(data), base64.urlsafe_b64encode(data)):
        raise ValueError("it is not base64")
    return data
