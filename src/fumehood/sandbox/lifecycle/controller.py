"""The interface of what owns a long-lived sandbox. `local.py` implements it here, and `client/` through a server."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from fumehood.sandbox.workspace.sync.synchronizer import Synchronizer


class Controller(ABC):
    home: Path  # The caller's store, which keeps the history of a synced workspace.
    is_attached = True  # Whether the sandbox is to end with this process.

    def __init__(self, id: str, backend: BackendInfo, options: SandboxOptions, languages: Sequence[Language]) -> None:
        self.id, self.backend, self.options, self.languages = id, backend, options, languages
        self.lifecycle = StateMachine()
        self.baseline = Baseline(options) if options.workspace else None
        self.synchronizer: Synchronizer | None = None
        self._syncing: asyncio.Task[None] | None = None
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

    async def reconnect(self) -> None:  # noqa: B027
        """Connect to the sandbox's server again if that was cut, so that `status` stays up to date."""

    async def connected_guest(self) -> Guest:
        """Return the guest, after connecting to its server again if that was cut. It may be paused."""
        async with self.use() as guest:
            return guest

    async def release(self, *, quietly: bool = False) -> None:
        """Close the sandbox, unless it is to outlive this process."""
        await self.close()

    @abstractmethod
    def fail(self, reason: SandboxGone) -> None:
        """Mark the sandbox as closed, and fail its calls."""

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Guest]:
        """Start the sandbox, yield its guest, and close it."""
        await self.start()
        try:
            await self.start_sync()
            async with self.use() as guest:
                yield guest
            await self.stop_sync()
        finally:
            await self.close()

    def synced(self, request: ExecRequest | None = None) -> AbstractAsyncContextManager[Guest]:
        """Like `use`, for a call that must see the host's edits to a synced workspace, and whose own must get there."""
        return self._between_barriers(self.synchronizer, request) if self.synchronizer else self.use()

    @asynccontextmanager
    async def _between_barriers(
        self, synchronizer: "Synchronizer", request: ExecRequest | None
    ) -> AsyncIterator[Guest]:
        async with self.use() as guest:
            await synchronizer.send(guest)
            yield guest
            await synchronizer.fetch(guest, request.ended if request else None)

    async def start_sync(self, *, host_wins: bool = False) -> None:
        """Start to keep the workspace in step, if the options ask for that."""
        if not (self.options.sync and self.baseline) or self.synchronizer:
            return
        from fumehood.sandbox.workspace.sync.synchronizer import Synchronizer

        async def run(synchronizer: Synchronizer) -> None:
            try:
                await synchronizer.run()
            finally:
                self.synchronizer = None

        self.synchronizer = Synchronizer(self, self.baseline, host_wins=host_wins)
        self._syncing = self.background.start(run(self.synchronizer))
        async with self.use() as guest:
            await self.synchronizer.send(guest)

    async def stop_sync(self) -> None:
        """Bring the workspace in step a last time. If that fails, it stays synced."""
        if self.synchronizer and self.status == "running":
            async with self.use() as guest:
                await self.synchronizer.finish(guest)
        if self._syncing:
            await tasks.end(self._syncing)

    def request(self, program: Program, arguments: Mapping[str, Any]) -> ExecRequest:
        """Check a command for this sandbox. Unlike a one-shot run, it has no timeout by default."""
        return ExecRequest.in_sandbox(self.backend, self.options, program, {"timeout": None, **arguments})

    def _on_task_failure(self, error: BaseException) -> None:
        self.fail(SandboxGone(f"a background task of the sandbox failed: {error!r}", "This is a bug in fumehood."))

    async def _copy_workspace_in(self, guest: Guest) -> None:
        baseline = Baseline(self.options)
        if self.options.sync and self.baseline:
            baseline.keep_rules(self.baseline.first_patterns, self.baseline.held_back)
        if self.options.sync and not self.is_attached and not self._syncing:
            from fumehood.sandbox.workspace.sync import saved_baseline

            if await tasks.in_thread(saved_baseline.load, self.home, self.id, baseline):
                self.baseline = baseline
                return
        await baseline.copy_in(guest.files(self.options.user), guest.image.workdir)
        self.baseline = baseline
