"""Parse image names by Docker's rules, and map them to names in the store."""

import hashlib
import re
from typing import NamedTuple

from fumehood.model.errors import InvalidInput

DISK = "root.squashfs"  # The file in an image's directory that holds its root.
DEFAULT_REGISTRY = "docker.io"
DIGEST = r"sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128}"

_PART = r"[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*"
_REFERENCE = re.compile(rf"({_PART}(?:/{_PART})*)(?::(\w[\w.-]{{0,127}}))?(?:@({DIGEST}))?", re.ASCII)
_REGISTRY = re.compile(r"(?:[A-Za-z0-9][A-Za-z0-9.-]*|\[[0-9A-Fa-f:]+\])(?::\d{1,5})?", re.ASCII)


class Reference(NamedTuple):
    registry: str
    repository: str
    tag: str | None
    digest: str | None

    def __str__(self) -> str:
        """Return the shortest form that still has the tag or digest."""
        name = f"{self.registry}/{self.repository}"
        if self.registry == DEFAULT_REGISTRY and not _is_registry(self.repository.partition("/")[0], self.repository):
            name = re.sub(r"^library/(?=[^/]*$)", "", self.repository)
        return f"{name}@{self.digest}" if self.digest else f"{name}:{self.tag}"


def _is_registry(first: str, whole: str) -> bool:
    return "/" in whole and (first == "localhost" or bool(re.search(r"[.:A-Z]", first)))


def parse(name: object) -> Reference:
    text = name.strip() if isinstance(name, str) and len(name) < 500 else ""
    first, _, rest = text.partition("/")
    registry, rest = (first, rest) if _is_registry(first, text) else (DEFAULT_REGISTRY, text)
    if not _REGISTRY.fullmatch(registry) or not (match := _REFERENCE.fullmatch(rest)):
        hint = "Use lower case, as in python:3.13-slim or registry.example.com/team/tool:1. Import a file first."
        raise InvalidInput(f"{name!r:.80} cannot name an image", hint)
    registry = registry.lower().replace(f"index.{DEFAULT_REGISTRY}", DEFAULT_REGISTRY)
    repository = f"library/{match[1]}" if registry == DEFAULT_REGISTRY and "/" not in match[1] else match[1]
    return Reference(registry, repository, match[2] or "latest", match[3])


def canonical(name: object) -> str:
    """Return the name that an image is stored under. The name of a built-in image is already canonical."""
    return name if isinstance(name, str) and re.fullmatch(r"@[\w.-]{1,64}", name, re.ASCII) else str(parse(name))


def directory_of(name: str) -> str:
    """Return the store's directory name for a canonical image name."""
    if name.startswith("@"):
        return name
    return f"{re.sub(r'[^A-Za-z0-9.-]', '_', name)[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
