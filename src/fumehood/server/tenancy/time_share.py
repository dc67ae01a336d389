"""A limit on the share of time that a tenant's background work takes."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

_SHARE = 0.2
_BURST = 2.0  # Seconds of work that need not wait after a quiet period.
_LEAST = 0.001  # What even the smallest piece of work counts as.
_AT_ONCE = 4


class TimeShare:
    """A token bucket of seconds. Work that has overdrawn it makes later work wait."""

    def __init__(self) -> None:
        self._paid_at = 0.0  # When the bucket will be full again.
        self._slots = asyncio.Semaphore(_AT_ONCE)

    @asynccontextmanager
    async def share(self) -> AsyncIterator[None]:
        async with self._slots:
            await asyncio.sleep(max(0.0, self._paid_at - _BURST / _SHARE - time.monotonic()))
            started = time.monotonic()
            try:
                yield
            finally:
                self._paid_at = max(self._paid_at, started) + max(time.monotonic() - started, _LEAST) / _SHARE
