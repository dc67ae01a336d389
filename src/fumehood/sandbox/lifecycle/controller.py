"""The interface of what owns a long-lived sandbox. `local.py` implements it here, and `client/` through a server."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager, asynccontextmanager
from pathlib import Path
from typing import Any

from fumehood._util import tasks
from fumehood.backends.context import BackendInfo
from fumehood.config import SandboxOptions
from fumehood.model.errors import FumehoodError, SandboxGone, Unsupported
from fumehood.model.languages import Language
from fumehood.model.policy import Network
from fumehood.model.result import ConnectionInfo
from fumehood.model.values import Snapshot
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.states import State, StateMachine
from fumehood.sandbox.workspace.baseline import Baseline


class Controller(ABC):
    is_attached = True  # Whether the sandbox is to end with this process.

    def __init__(self, id: str, backend: BackendInfo, options: SandboxOptions, languages: Sequence[Language]) -> None:
        self.id, self.backend, self.options, self.languages = id, backend, options, languages
        self.lifecycle = StateMachine()
        self.baseline = Baseline(options) if options.workspace else None
        self.has_history = False  # Whether the sandbox may hold processes that this session did not start.
        # Work that is cancelled when the sandbox closes, such as its tunnels.
        self.background = tasks.BackgroundTasks(self._on_task_failure)
        # Work that ends by itself when the connection does, and whose error is for the caller that awaits it.
        self.calls = tasks.BackgroundTasks(self._on_task_failure, FumehoodError)

    @property
    def status(self) -> State:
        return self.lifecycle.state

    @abstractmethod
    async def start(self) -> None:
        """Start the sandbox. If that fails, nothing is left of it."""

    def start_timers(self) -> None:  # noqa: B027
        """Start counting `lifetime` and `idle_timeout`. A pool does this only as it lends a sandbox."""

    @abstractmethod
    def busy(self) -> AbstractContextManager[None]:
        """Keep the sandbox from counting as idle."""

    @abstractmethod
    def use(self) -> AbstractAsyncContextManager[Guest]:
        """Yield the guest of the running sandbox, which is `busy` meanwhile."""

    @abstractmethod
    def temporary_directory(self) -> AbstractAsyncContextManager[Path]: ...

    @abstractmethod
    async def set_network(self, network: Network | None) -> None: ...

    @abstractmethod
    async def connections(self, since: int = 0) -> list[ConnectionInfo]: ...

    @abstractmethod
    async def snapshot(self, name: str) -> Snapshot: ...

    @abstractmethod
    async def fork(self, count: int) -> Sequence["Controller"]: ...

    @abstractmethod
    async def rollback(self, snapshot: Snapshot | str) -> None: ...

    @abstractmethod
    async def pause(self) -> None: ...

    @abstractmethod
    async def resume(self) -> None: ...

    async def resume_cold(self) -> None:
        """Start a paused sandbox from its files, without its processes."""
        hint = "This one ends with its process, so no upgrade can strand it. Leave out cold."
        raise Unsupported("only a server's sandbox can be resumed cold", hint)

    @abstractmethod
    async def extend(self, lifetime: float) -> None: ...

    @abstractmethod
    async def save_volumes(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def fail(self, reason: SandboxGone) -> None:
        """Mark the sandbox as closed, and fail its calls."""

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Guest]:
        """Start the sandbox, yield its guest, and close it."""
        await self.start()
        try:
            async with self.use() as guest:
                yield guest
        finally:
            await self.close()

    def request(self, program: Program, arguments: Mapping[str, Any]) -> ExecRequest:
        """Check a command for this sandbox. Unlike a one-shot run, it has no timeout by default."""
        return ExecRequest.in_sandbox(self.backend, self.options, program, {"timeout": None, **arguments})

    def _on_task_failure(self, error: BaseException) -> None:
        self.fail(SandboxGone(f"a background task of the sandbox failed: {error!r}", "This is a bug in fumehood."))

    async def _copy_workspace_in(self, guest: Guest) -> None:
        baseline = Baseline(self.options)
        await baseline.copy_in(guest.files(self.options.user), guest.image.workdir)
        self.baseline = baseline
