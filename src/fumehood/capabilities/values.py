"""The values that a `Registry` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fumehood.model.result import ConnectionInfo, Isolation, Usage


@dataclass(frozen=True, kw_only=True)
class Capability:
    """One version of a capability.

    `id`, `version`, `name`, `description`, `runtime`, `input_schema` and `output_schema` come from its `manifest`,
    which is given here without the source. `files` names its files, and `created` is the Unix time when it was added.
    `digest` covers the manifest, the files and `image_digest` (None for WebAssembly). `signers` are the public keys
    that signed it. On a server, `owner` is the tenant who shared it with you, and `shared_with` lists the tenants that
    you shared it with.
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
        """The name of exactly this content: `ID@sha256:DIGEST`, prefixed with `OWNER:` if it was shared with you."""
        return f"{f'{self.owner}:' if self.owner else ''}{self.id}@{self.digest}"


@dataclass(frozen=True, kw_only=True)
class CallResult:
    """The result of a successful call.

    `output` is the JSON value that the capability returned, and `log` is the last 1 MiB of its standard error. `id`,
    `version` and `digest` identify what ran. `backend`, `isolation`, `unenforced`, `usage` and `connections` are as in
    `Result`. `from_snapshot` says whether the call started from a preloaded snapshot. `receipt` is a DSSE envelope for
    `verify_receipt`, or None if the call did not ask for one.
    """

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
    """One caller's totals for one version of a capability.

    `calls` ran, and include the `failures`. `refusals` never ran. `cpu_time` is the total in seconds, and
    `peak_memory_bytes` is the most that one call used.
    """

    id: str
    version: str
    caller: str
    calls: int = 0
    failures: int = 0
    refusals: int = 0
    cpu_time: float = 0.0
    peak_memory_bytes: int = 0
