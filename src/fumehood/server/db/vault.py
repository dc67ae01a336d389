"""Encrypts what the database must not hold in the clear. Its key is a file, and is in no dump of the database."""

import hmac
import json
import os
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fumehood.model.errors import StoreError
from fumehood.server.db import tables
from fumehood.server.db.database import Database

_FORMAT, _NONCE_BYTES, _KEY_BYTES = b"\x01", 12, 32
_CHECK = "key check"


class Vault:
    """Each value is bound to its `place`, so that one row's cannot be moved into another."""

    def __init__(self, key: bytes) -> None:
        self._cipher, self._signing_key = AESGCM(key), hmac.digest(key, b"signing", "sha256")

    def sign(self, *words: str) -> str:
        return hmac.digest(self._signing_key, json.dumps(words).encode(), "sha256").hex()

    def seal(self, value: object, place: str) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return _FORMAT + nonce + self._cipher.encrypt(nonce, json.dumps(value).encode(), place.encode())

    def open(self, sealed: bytes, place: str) -> Any:
        try:
            return json.loads(
                self._cipher.decrypt(sealed[1 : 1 + _NONCE_BYTES], sealed[1 + _NONCE_BYTES :], place.encode())
            )
        except InvalidTag:
            raise StoreError(f"the database's {place} does not open", "Restore the database from a backup.") from None


async def unlock(path: Path, database: Database) -> Vault:
    """A database goes with one key, and so with one store. A server of another would take its sandboxes for dead."""
    if not (checks := await database.rows(tables.facts, name=_CHECK)) and not path.exists():
        with open(os.open(new := path.with_suffix(".new"), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(os.urandom(_KEY_BYTES))
            file.flush()
            os.fsync(file.fileno())
        new.rename(path)
    try:
        vault = Vault(path.read_bytes())
        for check in checks:
            vault.open(check["sealed"], _CHECK)
    except (FileNotFoundError, ValueError, StoreError):
        hint = "Put back the file that the database was made with. Each server needs a database of its own."
        raise StoreError(f"{path} is not this database's key", hint) from None
    if not checks:
        await database.put(tables.facts, name=_CHECK, sealed=vault.seal(None, _CHECK))
    return vault
