"""A session with a running sandbox's agent, whether the sandbox is on this host or on a server."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fumehood._util import platforms
from fumehood.agent_client.client import AgentClient
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import Exit, Progress
from fumehood.backends.context import BackendInfo
from fumehood.images.image import ImageMetadata
from fumehood.model.result import ConnectionInfo
from fumehood.storage.audit import AuditLog


class Measurement(NamedTuple):
    """How a program ended, with the usage that was measured outside the guest."""

    exit: Exit
    unenforced: tuple[str, ...] = ()  # In addition to the backend's own.
    connections: tuple[ConnectionInfo, ...] = ()
    truncated: bool = False  # Whether output was dropped before it reached the host's cap.


class Meter(ABC):
    """Measures one program, from the moment that the meter is made."""

    @abstractmethod
    async def read(self, ended: Exit) -> Measurement: ...

    @abstractmethod
    def cpu_time_so_far(self, progress: Progress) -> float:
        """Return the sandbox's CPU time as its host sees it, or 0 if the host cannot."""


@dataclass(kw_only=True)
class Guest(ABC):
    agent: AgentClient
    hostname: str
    name: str | None = None  # The host name that the call chose. Programs see it in place of `hostname`.
    image: ImageMetadata
    backend: BackendInfo
    audit_log: AuditLog | None = None
    network_env: dict[str, str] = field(default_factory=dict)  # The variables that point programs at the gateway.
    architecture: platforms.Architecture = field(default_factory=platforms.host)

    @abstractmethod
    def meter(self, *, is_alone: bool) -> Meter:
        """Start measuring. A program that `is_alone` in the sandbox is also charged for the sandbox's start."""

    def environment(self, env: Mapping[str, str] | None = None) -> dict[str, str]:
        return {**self.image.env, "HOSTNAME": self.name or self.hostname, **self.network_env, **(env or {})}

    def user(self, name: str | None = None) -> str:
        """Return the user to ask the agent for. Root goes by its number, since an image may have no accounts."""
        user = name or self.image.user
        return "0" if user == "root" else user

    def files(self, user: str | None, cwd: str | None = None) -> FileClient:
        """Return a client for files, with the image's user and working directory as the defaults."""
        return self.agent.files(self.user(user), cwd or self.image.workdir)
