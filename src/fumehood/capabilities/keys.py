"""Ed25519 keys, as ssh-keygen and OpenSSL write them. A public one is passed around as its line in OpenSSH's form."""

import functools
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from fumehood.config.capability_policy import KEY_PREFIXES
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs import inputs
from fumehood.storage.store import Store

Given = str | os.PathLike[str]

_MAX_BYTES = 1 << 20
_MAKE_ONE = "`fumehood capability keygen FILE` makes an Ed25519 key, with its public half in FILE.pub."


def spelling(key: Ed25519PublicKey | Ed25519PrivateKey) -> str:
    public = key.public_key() if isinstance(key, Ed25519PrivateKey) else key
    return public.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


@functools.lru_cache(256)
def parse_public(content: str, name: str = "that") -> tuple[Ed25519PublicKey, ...]:
    """One in PEM, or a line for each. No error repeats it, since it may be a private one."""
    with suppress(ValueError, UnsupportedAlgorithm):
        lines = [line for line in map(str.strip, content.splitlines()) if line and not line.startswith("#")]
        if lines and lines[0].startswith("-----"):
            found: list[object] = [serialization.load_pem_public_key("\n".join(lines).encode())]
        else:
            found = [serialization.load_ssh_public_key(line.encode()) for line in lines]
        if found and len(right := [each for each in found if isinstance(each, Ed25519PublicKey)]) == len(found):
            return tuple(right)
    raise InvalidInput(f"{name} is no Ed25519 public key", _MAKE_ONE)


def load_public(given: Given | Iterable[Given]) -> list[str]:
    """Each is a key's text, or a file on this host."""
    listed = [given] if isinstance(given, str | os.PathLike) or not isinstance(given, Iterable) else given
    return [spelling(key) for each in listed for key in parse_public(*_content(each))]


def load_private(given: Given, password: str | None = None) -> Ed25519PrivateKey:
    content, name = _content(given)
    load = serialization.load_ssh_private_key if "OPENSSH" in content[:100] else serialization.load_pem_private_key
    try:
        key = load(content.strip().encode() + b"\n", password.encode() if password else None)
    except UnsupportedAlgorithm as error:
        raise InvalidInput(f"cannot read {name}: {error}", "A key that ssh-keygen encrypted needs bcrypt.") from None
    except (ValueError, TypeError) as error:
        if password or "password" in str(error).lower():
            raise InvalidInput(f"the password does not fit {name}", "Give the one that it was saved with.") from None
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InvalidInput(f"{name} is no Ed25519 private key", _MAKE_ONE)
    return key


def check_not_among(key: Given, files: Mapping[str, bytes]) -> None:
    secret = "".join(_content(key)[0].split()).encode()
    for name, content in files.items():
        if len(content) <= 4 * len(secret) and b"".join(content.split()) == secret:
            raise InvalidInput(f"the private key is among the capability's files, as {name}", "Keep it elsewhere.")


def _content(given: object) -> tuple[str, str]:
    if isinstance(given, str) and given.lstrip().startswith(KEY_PREFIXES):
        return given, "that"
    with inputs.open_host_file(path := checks.checked("a key", checks.host_path, given)) as file:
        return text.decode(file.read(_MAX_BYTES), str(path)), str(path)


def generate(path: Path) -> Ed25519PrivateKey:
    """It appears whole, for its owner alone, and replaces nothing: that is a FileExistsError."""
    key, new = Ed25519PrivateKey.generate(), path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    with open(os.open(new, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        try:
            file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, serialization.NoEncryption()))
            file.flush()
            os.fsync(file.fileno())
            os.link(new, path)
        finally:
            file.close()
            new.unlink()
    return key


def for_receipts(store: Store) -> Ed25519PrivateKey:
    with store.explaining_errors(), suppress(FileExistsError):
        if not (path := store.directory("keys") / "receipts.pem").exists():
            return generate(path)
    return load_private(path)
