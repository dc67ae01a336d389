"""The interface of what runs a pool's jobs. `local.py` implements it in this process, and `ray_cluster/` on workers."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, Literal

from fumehood.sandbox.lifecycle.controller import Controller


@dataclass(frozen=True, eq=False)
class Call:
    """One call of a pool's method, with the keyword arguments that all of its items share."""

    function: Literal["run", "exec", "judge"]
    options: Mapping[str, Any]
    turns: asyncio.Semaphore | None = None  # Only a batch has it, to limit its sandboxes in this process.


class Executor(ABC):
    size: int

    @property
    @abstractmethod
    def is_closed(self) -> bool: ...

    @property
    @abstractmethod
    def ready(self) -> int: ...

    @property
    def window(self) -> int:
        """How many items a batch reads ahead. Results are held back, so that one slow job does not idle the others."""
        return 4 * self.size

    @abstractmethod
    async def open(self) -> None: ...

    @abstractmethod
    async def wait_ready(self) -> None: ...

    @abstractmethod
    def borrow(self) -> AbstractAsyncContextManager[Controller]:
        """Lend a sandbox of the pool's own shape."""

    @abstractmethod
    async def perform(self, call: Call, item: Any) -> Any:
        """Run a source or a `Job`, execute a command, or judge a source or a `Submission`."""

    @abstractmethod
    async def close(self) -> None: ...
