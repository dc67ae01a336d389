"""A limit on the work of planning one Dockerfile, since a few lines can expand to any size."""

import asyncio
import math
from collections.abc import Callable
from typing import TypeVar

from fumehood._util import tasks
from fumehood._util.progress import Gauge
from fumehood.model.errors import LimitExceeded

T = TypeVar("T")

# Work is counted in characters. An instruction costs this many besides its own, so a tenant's file has at most 4,096.
INSTRUCTION = 4096
FOR_A_TENANT = 16 << 20


class Budget:
    def __init__(self, characters: float = math.inf) -> None:
        self._left = characters
        self.gauge = Gauge()

    def spend(self, characters: int) -> None:
        self.gauge.advance(0)
        self._left -= characters
        if self._left < 0:
            hint = "Use fewer instructions and shorter variables, or build it on your own host and import the image."
            raise LimitExceeded("the Dockerfile expands to more than a server takes", hint)

    async def run(self, work: Callable[..., T], *arguments: object) -> T:
        """Do part of the planning in a thread, which a cancellation stops."""
        async with tasks.background(tasks.in_thread(work, *arguments, is_slow=True)) as task:
            try:
                await asyncio.wait([task])
            except asyncio.CancelledError:
                self.gauge.stop()
                raise
            return task.result()
