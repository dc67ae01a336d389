"""What a backend supplies: a machine, and one byte pipe to the agent inside it."""

import socket
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from fumehood.backends.logs import Logs
from fumehood.images.image import Image
from fumehood.images.runtime import Runtime
from fumehood.result import Isolation, Usage


@dataclass(frozen=True)
class Spec:
    runtime: Runtime
    image: Image
    cpus: int
    memory_mib: int
    disk_mib: int


class Machine(Protocol):
    @property
    def logs(self) -> Logs: ...

    async def start(self) -> None:
        """Set the guest running. The caller sets the deadline."""

    async def dial(self) -> socket.socket:
        """A new pipe to the agent. Raises `SandboxGone` if the machine has died."""

    async def save(self, directory: Path) -> None:
        """End a machine that was booted as a template, leaving in `directory` all that `restore` needs."""

    def usage(self) -> Usage:
        """The CPU time and peak memory so far."""


class Backend(Protocol):
    """Making one checks that it works on this host, or raises `BackendUnavailable`.

    Leaving a machine's context destroys the machine and all that it had.
    """

    name: str
    isolation: Isolation

    def describe(self) -> str:
        """Which program runs the machine, for `doctor`."""

    def fingerprint(self) -> str:
        """All about this host that a restore depends on."""

    def boot(self, spec: Spec, *, template: bool = False) -> AbstractAsyncContextManager[Machine]: ...

    def restore(self, spec: Spec, snapshot: Path) -> AbstractAsyncContextManager[Machine]: ...
