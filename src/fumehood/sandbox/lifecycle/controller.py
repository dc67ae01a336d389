"""What a sandbox's calls need of whatever keeps it: `keeper.py` on this host, or `client/keeper.py` on a server."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Coroutine, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, Literal, TypeVar

from fumehood._util import tasks
from fumehood.backends import Choice
from fumehood.config import Settings
from fumehood.model.errors import FumehoodError, InvalidInput, SandboxGone, SandboxPaused
from fumehood.model.policy import Network
from fumehood.model.result import ConnectionInfo, Result
from fumehood.model.values import Snapshot
from fumehood.sandbox.fs.trees import Mover
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.expiry import Expiry
from fumehood.sandbox.workspace.baseline import Baseline

T = TypeVar("T")
Status = Literal["starting", "running", "paused", "closed"]


class Controller(ABC):
    id: str
    choice: Choice
    expiry: Expiry
    is_attached = True  # Whether it is to end with this process.

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.baseline = Baseline(settings) if settings.workspace else None
        self.has_history = False  # Whether it may hold what this session did not put there.
        self.background = tasks.BackgroundTasks()  # Work that ends when the sandbox does.
        self._ended: SandboxGone | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    @property
    @abstractmethod
    def status(self) -> Status: ...

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    def use(self) -> AbstractAsyncContextManager[Guest]:
        """It is not idle meanwhile."""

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

    @abstractmethod
    async def extend(self, lifetime: float) -> None: ...

    @abstractmethod
    async def save_volumes(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    def own(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Keeps work alive that nobody may wait for. It must end by itself when the connection does."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return task

    def explained(self, error: SandboxGone) -> SandboxGone:
        return type(self._ended or error)(*(self._ended or error).args, result=error.result)

    def _check_running(self) -> None:
        if self._ended:
            raise self.explained(self._ended)
        if self.status == "paused":
            raise SandboxPaused("the sandbox is paused", "Call resume() first.")
        if self.status == "starting":
            raise InvalidInput("the sandbox has not started", "Await it, or enter it with `async with`.")

    async def _copy_workspace_in(self, guest: Guest) -> None:
        baseline = Baseline(self.settings)
        await baseline.copy_in(Mover(guest, self.settings), guest.image.workdir)
        self.baseline = baseline

    async def close_after(self, work: Awaitable[Result]) -> Result:
        """If only the closing fails, its error has the result."""
        try:
            result = await work
        except BaseException:
            await self.close()
            raise
        try:
            await self.close()
        except FumehoodError as error:
            error.result = result
            raise
        return result
