"""Verify a receipt: a host's signed record of one call. `docs/reference/attestation.md` says what it proves."""

import json
from collections.abc import Iterable
from types import EllipsisType
from typing import Any

from fumehood.capabilities import checker, dsse, keys, payloads
from fumehood.model.errors import VerificationFailed


def verify_receipt(
    receipt: dsse.EnvelopeSource,
    key: keys.KeySource | Iterable[keys.KeySource],
    *,
    input: object | EllipsisType = ...,
    output: object | EllipsisType = ...,
) -> dict[str, Any]:
    """Check a receipt's signature, and return its fields: `time`, `host_saw`, `guest_reported` and `format`.

    `receipt` is `CallResult.receipt`, or the path of a file that holds one. `key` is the host's public key from
    `Registry.receipt_key()`, as text or as a path, or a list of acceptable keys. If `input` or `output` is given, the
    receipt must be for that value. No store, server or network is needed.

    Raises `VerificationFailed` if the receipt was altered, was signed by another key, or is for other values.
    """
    trusted = keys.load_public(key)
    fields = dsse.verify_record(dsse.RECEIPT, dsse.load(receipt, "the receipt"), trusted, "the receipt")
    for name, value in (("input", input), ("output", output)):
        if value is not ... and checker.digest(json.loads(payloads.encode(value))) != fields["host_saw"][name]:
            raise VerificationFailed(f"the receipt is for another {name}", "Check that both are from the same call.")
    return fields
