"""Access tokens. Each has one purpose and one subject, and is valid only as long as the key it was issued to."""

import base64
import hashlib
import hmac
import time
from collections.abc import Mapping
from typing import Literal

from fumehood.server.db.vault import Vault
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.tenancy.callers import Caller, Callers
from fumehood.server.tenancy.tenants import BadKey

Purpose = Literal["access", "traffic", "host", "volume", "upload"]

_KEY_ID_LENGTH, _LENGTH = 12, 44  # A token must fit into one label of a host name.


class TokenSigner:
    def __init__(self, vault: Vault, callers: Callers, sandboxes: SandboxManager) -> None:
        self._vault, self._callers, self._sandboxes = vault, callers, sandboxes

    def _token(self, key_id: str, purpose: Purpose, subject: str) -> str:
        return (key_id + self._vault.sign("e2b", key_id, purpose, subject))[:_LENGTH]

    def issue(self, caller: Caller, purpose: Purpose, subject: str) -> str:
        assert caller.key is not None
        return self._token(caller.key.id, purpose, subject)

    def verify(self, token: str | None, purpose: Purpose, subject: str) -> Caller:
        if not token or not _equal(token, self._token(token[:_KEY_ID_LENGTH], purpose, subject)):
            raise BadKey(f"the {purpose} token is missing or wrong", "Connect again, with a key.")
        return self._callers.with_key_id(token[:_KEY_ID_LENGTH])

    def verify_signed_url(self, query: Mapping[str, str], operation: str) -> tuple[Caller, str]:
        """Return a signed URL's caller and sandbox id. The URL names neither, so every issued token is tried."""
        expiry, path, user = query.get("signature_expiration"), query.get("path", ""), query.get("username", "")
        for sandbox in self._sandboxes.all.values():
            for key_id in sandbox.meta.e2b.get("keys", ()):
                parts = [path, operation, user, self._token(key_id, "access", sandbox.id), *filter(None, [expiry])]
                signed = ":".join(parts).encode(errors="surrogateescape")
                digest = base64.b64encode(hashlib.sha256(signed).digest()).decode().rstrip("=")
                if _equal(query["signature"], f"v1_{digest}"):
                    if expiry and not (expiry.isdecimal() and len(expiry) < 20 and int(expiry) >= time.time()):
                        raise BadKey("signature is already expired")
                    return self._callers.with_key_id(key_id), sandbox.id
        raise BadKey("the signature does not match any live sandbox")


def _equal(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="surrogateescape"), expected.encode())
