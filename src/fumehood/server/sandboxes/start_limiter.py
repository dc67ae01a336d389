"""A limit on concurrent starts. Dozens of machines that boot together all finish later than they would in a queue."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

from fumehood.server.tenancy.tenants import STARTS_AT_ONCE

_MAX_HOLD = 3.0


class StartLimiter:
    """A semaphore whose slots expire after `max_hold` seconds, so one slow start cannot block the others for long."""

    def __init__(self, at_once: int = STARTS_AT_ONCE, max_hold: float = _MAX_HOLD) -> None:
        self._slots, self._max_hold = asyncio.Semaphore(at_once), max_hold

    @asynccontextmanager
    async def slot(self) -> AsyncIterator[None]:
        await self._slots.acquire()
        with ExitStack() as held:
            held.callback(self._slots.release)
            held.callback(asyncio.get_running_loop().call_later(self._max_hold, held.close).cancel)
            yield
