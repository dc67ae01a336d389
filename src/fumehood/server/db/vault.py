"""Encryption of sensitive database values. The key is kept in a file, so a database dump does not contain it."""

import hmac
import json
import os
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fumehood._util import durability
from fumehood.model.errors import StoreError
from fumehood.server.db import tables
from fumehood.server.db.database import Database

_FORMAT, _NONCE_BYTES, _KEY_BYTES = b"\x01", 12, 32
_CHECK = "key check"


class Vault:
    """Encrypts and signs values. Each ciphertext is bound to a `label`, so it cannot be moved to another row."""

    def __init__(self, key: bytes) -> None:
        self._cipher, self._signing_key = AESGCM(key), hmac.digest(key, b"signing", "sha256")

    def sign(self, *parts: str) -> str:
        return hmac.digest(self._signing_key, json.dumps(parts).encode(), "sha256").hex()

    def seal(self, value: object, label: str) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return _FORMAT + nonce + self._cipher.encrypt(nonce, json.dumps(value).encode(), label.encode())

    def open(self, sealed: bytes, label: str) -> Any:
        try:
            return json.loads(
                self._cipher.decrypt(sealed[1 : 1 + _NONCE_BYTES], sealed[1 + _NONCE_BYTES :], label.encode())
            )
        except InvalidTag:
            raise StoreError(
                f"the database's {label} cannot be decrypted", "Restore the database from a backup."
            ) from None


async def unlock(path: Path, database: Database) -> Vault:
    """Load the database's key, or create one for a new database.

    The key ties the database to one store. A server with another store would take its sandboxes for dead.
    """
    if not (checks := await database.rows(tables.facts, name=_CHECK)) and not path.exists():
        with open(os.open(new := path.with_suffix(".new"), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(os.urandom(_KEY_BYTES))
            file.flush()
            os.fsync(file.fileno())
        new.rename(path)
        durability.sync_directory(path.parent)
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
