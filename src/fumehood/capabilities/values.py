"""What a registry's calls give."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fumehood.model.result import ConnectionInfo, Isolation, Usage


@dataclass(frozen=True, kw_only=True)
class Capability:
    """One version. `digest` covers its `manifest`, its `files` and its image. `signers` are public keys.

    On a server, `owner` is the tenant who shared it, and `shared_with` is whom its owner has shared it with.
    """

    id: str
    version: str
    name: str
    description: str
    runtime: str
    digest: str
    image_digest: str | None
    created: float
    input_schema: Any = field(repr=False)
    output_schema: Any = field(repr=False)
    manifest: Mapping[str, Any] = field(repr=False)
    files: tuple[str, ...] = field(repr=False)
    signers: tuple[str, ...]
    owner: str | None = None
    shared_with: tuple[str, ...] = ()

    @property
    def reference(self) -> str:
        """What names exactly this content."""
        return f"{f'{self.owner}:' if self.owner else ''}{self.id}@{self.digest}"


@dataclass(frozen=True, kw_only=True)
class CallResult:
    """What a capability returned. `log` is the end of its standard error, and `receipt` a DSSE envelope."""

    output: Any
    log: str
    id: str
    version: str
    digest: str
    backend: str
    isolation: Isolation
    unenforced: tuple[str, ...]
    from_snapshot: bool
    usage: Usage
    connections: tuple[ConnectionInfo, ...]
    receipt: dict[str, Any] | None = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class CapabilityUsage:
    """One caller's totals for one version. `failures` are among the `calls`; `refusals` never ran."""

    id: str
    version: str
    caller: str
    calls: int = 0
    failures: int = 0
    refusals: int = 0
    cpu_time: float = 0.0
    peak_memory_bytes: int = 0
