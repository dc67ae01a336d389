"""Add a backend from another package.

Subclass `Backend`, and name the class in the entry-point group `fumehood.backends`. fumehood checks the call, enforces
the timeout, caps the output and makes the `Result`.
"""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from fumehood.model.result import Isolation, Usage

__all__ = ["Backend", "Execution", "Exit", "File", "Job"]


@dataclass(frozen=True)
class File:
    """An input file. Its `mode` may make it a directory, or a link whose content is its target."""

    name: str
    mode: int
    content: bytes | Path

    @property
    def size(self) -> int:
        return len(self.content) if isinstance(self.content, bytes) else self.content.stat().st_size


@dataclass(frozen=True, kw_only=True)
class Job:
    """One program to run. An option that the backend does not declare has its default here."""

    argv: Sequence[str]
    module: bytes | None  # WebAssembly, binary or text. Otherwise `argv` is a command.
    files: Sequence[File]  # These include the script, if `argv` names one.
    env: Mapping[str, str]
    stdin: AsyncIterator[bytes]
    stdout: Callable[[bytes], None]
    stderr: Callable[[bytes], None]
    image: str | None
    user: str | None
    cwd: str | None
    cpus: int
    memory_mib: int
    disk_mib: int
    max_processes: int
    fuel: int | None


@dataclass(frozen=True, kw_only=True)
class Exit:
    """How a program ended. A negative `status` is the number of the signal that killed the program."""

    status: int
    out_of_memory: bool = False
    out_of_fuel: bool = False


class Execution(ABC):
    """A job that is ready to run."""

    @abstractmethod
    async def run(self) -> Exit:
        """Run the program to its end, passing its output on. This is cancelled at the timeout."""

    def usage(self) -> Usage:
        """Return the CPU time and peak memory. This is called after `run`, even if that failed or timed out."""
        return Usage()


class Backend(ABC):
    """A way to run programs. Making one checks that it works on this host, or raises `BackendUnavailable`."""

    isolation: ClassVar[Isolation]
    features: ClassVar[frozenset[str]]
    # Limits among its features that it cannot enforce for this user.
    unenforced: frozenset[str] = frozenset()

    def describe(self) -> str:
        """Name what runs the programs, for `doctor`."""
        return f"{type(self).__module__}.{type(self).__qualname__}"

    def keeper(self, limit: str) -> str:
        """Name what enforces one of its limits, in a word or two, for `doctor`."""
        return "yes"

    @abstractmethod
    def open(self, job: Job) -> AbstractAsyncContextManager[Execution]:
        """Prepare the job within `boot_timeout`. Leaving the context ends the program and removes all that it had."""
