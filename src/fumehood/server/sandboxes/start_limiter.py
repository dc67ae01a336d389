"""How many machines start at once. Dozens that start together all finish later than the last would have in a queue."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

STARTS_AT_ONCE = 2 * (os.cpu_count() or 1)
_LONGEST_TURN = 3.0


class StartLimiter:
    """A start that outlasts its turn goes on without it, so one tenant's slow template holds up nobody for long."""

    def __init__(self, at_once: int = STARTS_AT_ONCE, longest_turn: float = _LONGEST_TURN) -> None:
        self._turns, self._longest_turn = asyncio.Semaphore(at_once), longest_turn

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        await self._turns.acquire()
        with ExitStack() as held:
            held.callback(self._turns.release)
            held.callback(asyncio.get_running_loop().call_later(self._longest_turn, held.close).cancel)
            yield
