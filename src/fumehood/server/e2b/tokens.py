"""Tokens. Each is for one purpose and one thing, names the key that got it, and lapses with that key."""

import base64
import hashlib
import hmac
import time
from typing import Literal

from starlette.datastructures import QueryParams

from fumehood.server.http.context import RequestContext
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.service import Service
from fumehood.server.tenancy.tenants import BadKey, Caller

Purpose = Literal["access", "traffic", "host", "volume", "upload"]

_KEY_ID, _SIZE = 12, 44  # It must fit into one label of a host name.


def token(service: Service, key: str, purpose: Purpose, thing: str) -> str:
    return (key + service.vault.sign("e2b", key, purpose, thing))[:_SIZE]


def give(visit: RequestContext, purpose: Purpose, thing: str) -> str:
    assert visit.key is not None
    return token(visit.service, visit.key.id, purpose, thing)


def holder(service: Service, shown: str | None, purpose: Purpose, thing: str) -> Caller:
    if not shown or not _same(shown, token(service, shown[:_KEY_ID], purpose, thing)):
        raise BadKey(f"the {purpose} token is missing or wrong", "Connect again, with a key.")
    return service.tenants.caller_by_id(shown[:_KEY_ID])


def signer(service: Service, query: QueryParams, operation: Literal["read", "write"]) -> tuple[Caller, SandboxRecord]:
    """A signed URL does not say whose it is, so each token that has been given out is tried."""
    expiry = query.get("signature_expiration")
    for hosted in service.fleet.all.values():
        for key in hosted.terms.e2b.get("keys", ()):
            access = token(service, key, "access", hosted.id)
            words = [query.get("path", ""), operation, query.get("username", ""), access, *([expiry] if expiry else [])]
            digest = base64.b64encode(hashlib.sha256(":".join(words).encode()).digest()).decode().rstrip("=")
            if _same(query["signature"], f"v1_{digest}"):
                if expiry and not (expiry.isdecimal() and len(expiry) < 20 and int(expiry) >= time.time()):
                    raise BadKey("signature is already expired")
                return service.tenants.caller_by_id(key), hosted
    raise BadKey("the signature is no living sandbox's")


def _same(shown: str, right: str) -> bool:
    return hmac.compare_digest(shown.encode(), right.encode())
