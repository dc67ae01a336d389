"""Capabilities in the store. Each version has its statement, its concatenated files, and a hard link to its image."""

import dataclasses
import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fumehood._util import tasks
from fumehood.capabilities import dsse, manifest, statement
from fumehood.capabilities.statement import Content
from fumehood.capabilities.values import Capability
from fumehood.images import content as image_content
from fumehood.images import image
from fumehood.images.image import StoredImage
from fumehood.model import text
from fumehood.model.caching import cached_property
from fumehood.model.errors import BuildFailed, Conflict, InvalidInput, LimitExceeded, NotFound, VerificationFailed
from fumehood.model.values import NAME_PATTERN
from fumehood.storage.store import Entry, Record, Store, remove_tree

KIND = "capabilities"

_STATEMENT, _FILES = "statement.json", "files"
_REFERENCE = re.compile(rf"({NAME_PATTERN})(?:@(?:({manifest.VERSION})|(sha256:[0-9a-f]{{12,64}})))?")
_ADD_AGAIN = "Remove it, and add it again."
_MAX_INLINE_BYTES = 1 << 20


class StoredCapability:
    """A stored version. Opening it checks the statement against its digest and name, and `verify` checks the rest."""

    def __init__(self, store: Store, entry: Entry) -> None:
        self._store, self.entry, self.name = store, entry, entry.path.name
        with store.explaining_errors():
            self.statement = (entry.path / _STATEMENT).read_bytes()
        self.digest = statement.digest(self.statement)
        if self.digest != entry.record.get("digest"):
            raise self._altered("its statement")
        self._fields: Record = json.loads(self.statement)
        self.manifest = manifest.parse(self._fields["manifest"])
        if self.name != f"{self.manifest.id}@{self.manifest.version}":
            raise self._altered("its name")
        self.signatures: dict[str, str] = entry.record.get("signatures", {})
        self.image_digest: str | None = self._fields["image"]

    def _altered(self, part: str) -> VerificationFailed:
        return VerificationFailed(f"{self.name} has been altered: {part} is not what was added", _ADD_AGAIN)

    @cached_property
    def image(self) -> StoredImage | None:
        try:
            if self.image_digest is None:
                return None
            return StoredImage(disk=self.entry.path / image.DISK, **self.entry.record["image"])
        except (KeyError, TypeError):
            raise self._altered("its image") from None

    def _read_content(self) -> Content:
        files = {}
        with self._store.explaining_errors(), (self.entry.path / _FILES).open("rb") as packed:
            for name, expected in self._fields["files"].items():
                files[name] = packed.read(expected["size"])
                if statement.digest(files[name]) != expected["digest"]:
                    raise self._altered(f"the file {text.printable(name)}")
        fields = self._fields
        return Content(fields["manifest"], self.manifest, files, fields["program"], fields["function"])

    async def verify(self, trusted: Iterable[str], *, thoroughly: bool = False) -> Content:
        """Check the signatures, image and files, and return the checked content. A `trusted` key, if any, must sign."""
        dsse.check(dsse.CAPABILITY, self.statement, self.signatures, self.name)
        require_trust(self.name, self.signatures, trusted)
        if self.image:
            actual = None
            with suppress(BuildFailed):  # The disk is unreadable.
                actual = await image_content.digest(self._store, self.image, cache=not thoroughly)
            if actual != self.image_digest:
                raise self._altered("its image")
        is_small = self.entry.record["sizes"].get(_FILES, 0) <= _MAX_INLINE_BYTES
        return self._read_content() if is_small else await tasks.in_thread(self._read_content)

    def describe(self) -> Capability:
        return describe(self.statement, self.signatures, self.entry.record["created"])


def describe(payload: bytes, signers: Iterable[str], created: float) -> Capability:
    fields = json.loads(payload)
    parsed = manifest.parse(fields["manifest"])
    return Capability(
        **{name: getattr(parsed, name) for name in ("id", "version", "description", "runtime")},
        name=parsed.name or parsed.id,
        digest=statement.digest(payload),
        image_digest=fields["image"],
        created=created,
        input_schema=parsed.input_schema,
        output_schema=parsed.output_schema,
        manifest=fields["manifest"],
        files=tuple(fields["files"]),
        signers=tuple(signers),
    )


def require_trust(name: str, signers: Iterable[str], trusted: Iterable[str]) -> None:
    if (wanted := set(trusted)) and not wanted & set(signers):
        hint = f"It is signed by {', '.join(signers)}." if signers else "Have its author sign it, or sign it yourself."
        raise VerificationFailed(f"no trusted key has signed {name}", hint)


def split(reference: object) -> tuple[str, str | None, str | None]:
    """Split a reference into its id, its version (or None) and its digest prefix (or None)."""
    if not isinstance(reference, str) or not (found := _REFERENCE.fullmatch(reference.strip())):
        raise InvalidInput(f"{reference!r:.80} cannot name a capability", "Write ID, ID@VERSION or ID@sha256:DIGEST.")
    return found[1], found[2], found[3]


def _precedence(name: str) -> tuple[Any, ...]:
    """Return a sort key as in Semantic Versioning, except that every release sorts after every pre-release."""
    capability_id, _, version = name.partition("@")
    release, _, prerelease = version.partition("-")
    tags = [(0, int(each), "") if each.isdigit() else (1, 0, each) for each in prerelease.split(".")]
    return capability_id, not prerelease, [int(each) for each in release.split(".")], tags


class CapabilityRepository:
    def __init__(self, store: Store) -> None:
        self.store = store

    def names(self, capability_id: str | None = None) -> list[str]:
        """List `ID@VERSION` names, latest last. Damaged ones count, so that an older one never runs in their place."""
        with self.store.explaining_errors():
            found = os.listdir(self.store.directory(KIND))
        candidates = (name for name in found if capability_id is None or name.startswith(f"{capability_id}@"))
        return sorted(
            (name for name in candidates if (parts := _REFERENCE.fullmatch(name)) and parts[2]), key=_precedence
        )

    def _open(self, name: str) -> StoredCapability:
        with self.store.explaining_errors():
            if entry := self.store.find(KIND, name):
                return StoredCapability(self.store, entry)
        raise VerificationFailed(f"{name} has been altered, or has lost a file", _ADD_AGAIN)

    def open_intact(self, names: Iterable[str]) -> list[StoredCapability]:
        """Open the named versions, skipping those that are damaged."""
        intact = []
        for name in names:
            with suppress(VerificationFailed):
                intact.append(self._open(name))
        return intact

    def matching(self, reference: object) -> list[str]:
        capability_id, version, digest = split(reference)
        names = known = self.names(capability_id)
        if digest:
            names = [each.name for each in self.open_intact(known) if each.digest.startswith(digest)]
        elif version:
            names = [name for name in known if name == f"{capability_id}@{version}"]
        if names:
            return names
        others = known or {name.partition("@")[0] for name in self.names()}
        hint = text.suggest(str(reference), list(others)[-50:]) if others else "`fumehood capability add` adds one."
        raise NotFound(f"there is no capability {reference!r}", hint)

    def find(self, reference: object) -> StoredCapability:
        return self._open(self.matching(reference)[-1])

    async def add(self, content: Content, payload: bytes, root: StoredImage | None) -> StoredCapability:
        async def build(directory: Path) -> Record:
            if self.store.path_of(KIND, name).exists():
                raise VerificationFailed(f"{name} exists, but has lost a file", _ADD_AGAIN)
            (directory / _STATEMENT).write_bytes(payload)
            await tasks.in_thread((directory / _FILES).write_bytes, b"".join(content.files.values()))
            if root:
                os.link(root.disk, directory / image.DISK)
            image_fields = root and {key: value for key, value in dataclasses.asdict(root).items() if key != "disk"}
            return {"digest": statement.digest(payload), "signatures": {}, "image": image_fields}

        name = f"{content.manifest.id}@{content.manifest.version}"
        stored = StoredCapability(self.store, await self.store.ensure(KIND, name, build))
        if stored.statement != payload:
            cause = f"{name} already exists, and {statement.difference(payload, stored.statement)} differs"
            raise Conflict(cause, f"Give this one another version, or first run `fumehood capability rm {name}`.")
        return stored

    async def add_signatures(self, stored: StoredCapability, signatures: Mapping[str, str]) -> StoredCapability:
        """Add signatures, which the caller must already have checked against the statement."""

        async def build(directory: Path) -> Record:
            current = self._open(stored.name)
            statement.check_signed(current.statement, stored.statement, stored.name)
            if len(merged := {**current.signatures, **signatures}) > dsse.MAX_SIGNATURES:
                raise LimitExceeded(f"a capability has at most {dsse.MAX_SIGNATURES} signatures", _ADD_AGAIN)
            for file in current.entry.record["sizes"]:
                os.link(current.entry.path / file, directory / file)
            return current.entry.record | {"signatures": merged}

        if signatures.keys() <= stored.signatures.keys():
            return stored
        return StoredCapability(self.store, await self.store.put(KIND, stored.name, build))

    def remove(self, name: str) -> None:
        with self.store.explaining_errors():
            if entry := self.store.find(KIND, name):
                self.store.discard(entry)
            else:
                remove_tree(self.store.path_of(KIND, name))
