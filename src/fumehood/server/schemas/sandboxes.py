"""Bodies for long-lived sandboxes, their ports and pools."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import BaseModel, Field

from fumehood.model import values
from fumehood.server.schemas.base import Body, Label, Name, Seconds
from fumehood.server.schemas.networks import NetworkIn, NetworkOut
from fumehood.server.schemas.options import LiveOptionsIn, ShapeIn


class SandboxIn(LiveOptionsIn):
    name: Name | None = None
    labels: dict[Label, Annotated[str, Field(max_length=256)]] = Field(default={}, max_length=32)
    snapshot: Name | None = None
    wake: bool = Field(default=False, description="Resume the sandbox when it is used while paused.")
    lease: Seconds | None = Field(default=None, description="Close it after this many seconds with no client.")
    durable: bool = Field(default=True, description="If false, it closes when its client or the server does.")
    i386: bool = Field(default=False, description="Require support for 32-bit programs.")


class EnsureIn(SandboxIn):
    name: Name


@dataclass(frozen=True, kw_only=True)
class SandboxInfo(values.SandboxInfo):
    """A sandbox. If it died or expired, it is `closed` and `reason` says why.

    `cpu_time` is its total in seconds. The other times are Unix times.
    """

    wake: Annotated[bool, Field(description="Whether it resumes when it is used while paused.")]
    can_pause: Annotated[bool, Field(description="Whether its backend can pause it.")]
    network: NetworkOut | None
    ask: Annotated[bool, Field(description="Whether a connection that no rule covers waits for an answer.")]
    revision: Annotated[int, Field(description="It grows with each change, so the newer of two answers has more.")]


class PageOut(BaseModel):
    sandboxes: list[SandboxInfo]
    next: str | None = Field(description="Pass this as `after` to get the next page. With `sort`, use `offset`.")


class ExtendIn(Body):
    lifetime: Seconds = Field(description="Seconds from now.")


class SnapshotIn(Body):
    name: Name | None = None


class ResumeIn(Body):
    cold: bool = False


class RollbackIn(Body):
    snapshot: Name


class ForkIn(Body):
    count: int = Field(default=1, ge=1, le=1024)


class SetNetworkIn(Body):
    network: NetworkIn | None


class PortIn(Body):
    port: int = Field(ge=1, le=65535)


class PortOut(BaseModel):
    port: int
    url: str


class PoolIn(ShapeIn):
    size: int = Field(ge=1, le=4096)


class PoolOut(BaseModel):
    image: str
    size: int
    ready: int
    cpus: int
    memory_mib: int
    disk_mib: int
    options: ShapeIn = Field(description="Those that it was given, such as `backend`.")
