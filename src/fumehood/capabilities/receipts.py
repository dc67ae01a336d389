"""A host's signed word for one call. `docs/attestation.md` has its fields, and what it does and does not prove."""

import json
from collections.abc import Iterable
from types import EllipsisType
from typing import Any

from fumehood.capabilities import checker, dsse, keys, payloads
from fumehood.model.errors import Unsupported, VerificationFailed
from fumehood.storage.store import Record, Store

FORMAT = 1


def issue(store: Store, fields: Record) -> dsse.Envelope:
    payload = checker.canonical({"format": FORMAT, **fields})
    return dsse.envelope(dsse.RECEIPT, payload, dsse.sign(dsse.RECEIPT, payload, keys.for_receipts(store)))


def verify_receipt(
    receipt: dsse.Given,
    key: keys.Given | Iterable[keys.Given],
    *,
    input: object | EllipsisType = ...,
    output: object | EllipsisType = ...,
) -> dict[str, Any]:
    """What a receipt says, if that host's public `key` signed it, and it is for any `input` and `output` given.

    Otherwise raises `VerificationFailed`. It needs no store, server or network.
    """
    trusted = keys.load_public(key)
    payload, signatures = dsse.unwrap(dsse.RECEIPT, dsse.load(receipt, "the receipt"), "the receipt")
    if not signatures.keys() & trusted:
        raise VerificationFailed("that key did not sign the receipt", f"It was signed by {', '.join(signatures)}.")
    fields: dict[str, Any] = json.loads(payload)
    if fields["format"] > FORMAT:
        raise Unsupported("the receipt was written by a later fumehood", "Upgrade fumehood.")
    for name, value in (("input", input), ("output", output)):
        if value is not ... and checker.digest(json.loads(payloads.encode(value))) != fields["host_saw"][name]:
            raise VerificationFailed(f"the receipt is for another {name}", "Check that the two go together.")
    return fields
