"""A lab's evidence: a zip file with a signed list of hashes. `docs/guides/labs.md` has the format. This blocks."""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

from fumehood.capabilities import dsse, keys
from fumehood.model import checks
from fumehood.model.errors import VerificationFailed
from fumehood.sandbox.fs import inputs
from fumehood.storage.store import Record, Store

MANIFEST = "manifest.dsse.json"

_PAYLOAD_TYPE = "application/vnd.fumehood.evidence+json"
_MAX_MANIFEST = 16 << 20
# A file's top directory says who vouches for it, and so which part of the manifest lists it.
_SOURCES = {"host": "host_saw", "guest": "guest_reported"}


def write(path: Path, parts: Mapping[str, Path | bytes], fields: Record, store: Store) -> None:
    files: dict[str, Record] = {each: {} for each in _SOURCES.values()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in sorted(parts.items()):
            if isinstance(content, bytes):
                archive.writestr(name, content)
            else:
                archive.write(content, name)
            size = archive.getinfo(name).file_size  # A recording may still be growing.
            files[_SOURCES[name.partition("/")[0]]][name] = {"size": size, "sha256": _digest(archive, name, size)}
        signed = dsse.sign_record(_PAYLOAD_TYPE, fields | files, store)
        archive.writestr(MANIFEST, json.dumps(signed, indent=2) + "\n")


def _digest(archive: zipfile.ZipFile, name: str, size: int) -> str | None:
    """Return a member's SHA-256, or None if its size is not `size`."""
    if archive.getinfo(name).file_size != size:
        return None
    with archive.open(name) as file:
        return hashlib.file_digest(cast(zipfile.ZipExtFile, file), "sha256").hexdigest()


def verify_evidence(path: str | os.PathLike[str], key: keys.KeySource | Iterable[keys.KeySource]) -> dict[str, Any]:
    """Check an archive that `Lab.evidence()` wrote, and return its manifest.

    `key` is the server's public key from `Labs.evidence_key()`, as text or as a path, or a list of acceptable keys. The
    manifest lists each file's size and SHA-256 under `host_saw` or `guest_reported`. No store, server or network is
    needed.

    Raises `VerificationFailed` if another key signed it, or if a file was changed, added or removed.
    """
    trusted = keys.load_public(key)
    with inputs.open_host_file(checks.checked("the evidence", checks.host_path, path)) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _verify_archive(archive, trusted)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError, RuntimeError) as error:
            raise VerificationFailed(f"{path} is not valid evidence: {error}", "Fetch it again.") from None


def _verify_archive(archive: zipfile.ZipFile, trusted: list[str]) -> dict[str, Any]:
    with archive.open(MANIFEST) as file:
        fields = dsse.verify_record(_PAYLOAD_TYPE, json.loads(file.read(_MAX_MANIFEST)), trusted, "the evidence")
    files = {name: each for source in _SOURCES.values() for name, each in fields[source].items()}
    if sorted(archive.namelist()) != sorted([*files, MANIFEST]):
        raise VerificationFailed("a file was added to the evidence, or removed from it", "Fetch it again.")
    for name, each in files.items():
        if _digest(archive, name, each["size"]) != each["sha256"]:
            raise VerificationFailed(f"{name} was changed after it was signed", "Fetch the evidence again.")
    return fields
