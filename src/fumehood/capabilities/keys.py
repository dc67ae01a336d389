"""Ed25519 keys in the formats of ssh-keygen and OpenSSL. Public keys are passed around as OpenSSH lines."""

import functools
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from fumehood._util import durability
from fumehood.config.capability_policy import KEY_PREFIXES
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs import inputs
from fumehood.storage.store import Store

KeySource = str | os.PathLike[str]

_MAX_BYTES = 1 << 20
_KEYGEN_HINT = "`fumehood capability keygen FILE` makes an Ed25519 key, with its public key in FILE.pub."


def to_openssh(key: Ed25519PublicKey | Ed25519PrivateKey) -> str:
    public = key.public_key() if isinstance(key, Ed25519PrivateKey) else key
    return public.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


@functools.lru_cache(256)
def parse_public(content: str, name: str = "the key") -> tuple[Ed25519PublicKey, ...]:
    """Parse one PEM key, or one OpenSSH key per line. Errors never quote the text, which may be a private key."""
    with suppress(ValueError, UnsupportedAlgorithm):
        lines = [line for line in map(str.strip, content.splitlines()) if line and not line.startswith("#")]
        if lines and lines[0].startswith("-----"):
            keys: list[object] = [serialization.load_pem_public_key("\n".join(lines).encode())]
        else:
            keys = [serialization.load_ssh_public_key(line.encode()) for line in lines]
        if keys and len(ed25519 := [each for each in keys if isinstance(each, Ed25519PublicKey)]) == len(keys):
            return tuple(ed25519)
    raise InvalidInput(f"{name} is not an Ed25519 public key", _KEYGEN_HINT)


def load_public(source: KeySource | Iterable[KeySource]) -> list[str]:
    """Load public keys, each given as text or as a path, and return them as OpenSSH lines."""
    sources = [source] if isinstance(source, str | os.PathLike) or not isinstance(source, Iterable) else source
    return [to_openssh(key) for each in sources for key in parse_public(*_read_key(each))]


def load_private(source: KeySource, password: str | None = None) -> Ed25519PrivateKey:
    content, name = _read_key(source)
    load = serialization.load_ssh_private_key if "OPENSSH" in content[:100] else serialization.load_pem_private_key
    try:
        key = load(content.strip().encode() + b"\n", password.encode() if password else None)
    except UnsupportedAlgorithm as error:
        raise InvalidInput(f"cannot read {name}: {error}", "A key that ssh-keygen encrypted needs bcrypt.") from None
    except (ValueError, TypeError) as error:
        if password or "password" in str(error).lower():
            raise InvalidInput(f"the password for {name} is wrong", "Give the one it was saved with.") from None
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InvalidInput(f"{name} is not an Ed25519 private key", _KEYGEN_HINT)
    return key


def check_not_among(key: KeySource, files: Mapping[str, bytes]) -> None:
    secret = "".join(_read_key(key)[0].split()).encode()
    for name, content in files.items():
        if len(content) <= 4 * len(secret) and b"".join(content.split()) == secret:
            raise InvalidInput(f"the private key is among the capability's files, as {name}", "Keep it elsewhere.")


def _read_key(source: object) -> tuple[str, str]:
    if isinstance(source, str) and source.lstrip().startswith(KEY_PREFIXES):
        return source, "the key"
    with inputs.open_host_file(path := checks.checked("a key", checks.host_path, source)) as file:
        return text.decode(file.read(_MAX_BYTES), str(path)), str(path)


def generate(path: Path) -> Ed25519PrivateKey:
    """Create a key file atomically, readable only by its owner. Raise `FileExistsError` if `path` exists."""
    key, temporary = Ed25519PrivateKey.generate(), path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        try:
            file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, serialization.NoEncryption()))
            file.flush()
            os.fsync(file.fileno())
            os.link(temporary, path)
        finally:
            file.close()
            temporary.unlink()
    durability.sync_directory(path.parent)
    return key


def for_receipts(store: Store) -> Ed25519PrivateKey:
    """Return the host's signing key, creating it on first use."""
    with store.explaining_errors(), suppress(FileExistsError):
        if not (path := store.directory("keys") / "receipts.pem").exists():
            return generate(path)
    return load_private(path)
