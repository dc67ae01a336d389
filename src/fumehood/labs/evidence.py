"""Evidence as a zip file with a signed list of hashes. `docs/labs.md` has the format. This blocks."""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fumehood.capabilities import checker, dsse, keys
from fumehood.images.files.tree import PIECE
from fumehood.model import checks
from fumehood.model.errors import Unsupported, VerificationFailed
from fumehood.sandbox.fs import inputs
from fumehood.storage.store import Record, Store

FORMAT = 1
MANIFEST = "manifest.dsse.json"

_KIND = "application/vnd.fumehood.evidence+json"
_MAX_MANIFEST = 16 << 20
# The first name of each path says whose word it is.
_SOURCES = {"host": "host_saw", "guest": "guest_reported"}


def write(path: Path, parts: Mapping[str, Path | bytes], fields: Record, store: Store) -> None:
    listed: dict[str, Record] = {each: {} for each in _SOURCES.values()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in sorted(parts.items()):
            if isinstance(content, bytes):
                archive.writestr(name, content)
            else:
                archive.write(content, name)
            size = archive.getinfo(name).file_size  # A recording may have grown since.
            listed[_SOURCES[name.partition("/")[0]]][name] = {"size": size, "sha256": _digest(archive, name, size)}
        payload = checker.canonical({"format": FORMAT, **fields, **listed})
        signed = dsse.envelope(_KIND, payload, dsse.sign(_KIND, payload, keys.for_receipts(store)))
        archive.writestr(MANIFEST, json.dumps(signed, indent=2) + "\n")


def _digest(archive: zipfile.ZipFile, name: str, size: int) -> str | None:
    """None if it has another size."""
    if archive.getinfo(name).file_size != size:
        return None
    digest = hashlib.sha256()
    with archive.open(name) as file:
        while data := file.read(PIECE):
            digest.update(data)
    return digest.hexdigest()


def verify_evidence(path: str | os.PathLike[str], key: keys.Given | Iterable[keys.Given]) -> dict[str, Any]:
    """What an archive's manifest says, if that host's public `key` signed it and every file is as it lists.

    Otherwise raises `VerificationFailed`. It needs no store, server or network.
    """
    trusted = keys.load_public(key)
    with inputs.open_host_file(checks.checked("the evidence", checks.host_path, path)) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _verified(archive, trusted)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError, RuntimeError) as error:
            raise VerificationFailed(f"{path} is not whole evidence: {error}", "Give it as it was written.") from None


def _verified(archive: zipfile.ZipFile, trusted: list[str]) -> dict[str, Any]:
    with archive.open(MANIFEST) as file:
        payload, signatures = dsse.unwrap(_KIND, json.loads(file.read(_MAX_MANIFEST)), "the evidence")
    if not signatures.keys() & trusted:
        raise VerificationFailed("that key did not sign the evidence", f"It was signed by {', '.join(signatures)}.")
    fields: dict[str, Any] = json.loads(payload)
    if fields["format"] > FORMAT:
        raise Unsupported("the evidence was written by a later fumehood", "Upgrade fumehood.")
    listed = {name: each for source in _SOURCES.values() for name, each in fields[source].items()}
    if sorted(archive.namelist()) != sorted([*listed, MANIFEST]):
        raise VerificationFailed("a file was added to the evidence, or taken from it", "Fetch it again.")
    for name, each in listed.items():
        if _digest(archive, name, each["size"]) != each["sha256"]:
            raise VerificationFailed(f"{name} was changed after it was signed", "Fetch the evidence again.")
    return fields
