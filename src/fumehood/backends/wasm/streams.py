"""The pipes for a module's standard streams. Each context manager yields the end to pass to the worker."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fumehood._util import tasks

_READ_SIZE = 256 << 10


@contextmanager
def feeding(chunks: AsyncIterator[bytes]) -> Iterator[tuple[int, Callable[[], Coroutine[Any, Any, None]]]]:
    """Also yield a coroutine function that feeds the pipe, and closes it only if all of `chunks` could be read."""
    worker_end, host_end = os.pipe()
    os.set_blocking(host_end, False)

    async def feed() -> None:
        async for chunk in chunks:
            left = memoryview(chunk)
            while left:
                try:
                    left = left[os.write(host_end, left) :]
                except BlockingIOError:
                    await tasks.writable(host_end)
        writing.close()

    with open(worker_end, "rb", buffering=0), open(host_end, "wb", buffering=0) as writing:
        yield worker_end, feed


@contextmanager
def draining(sink: Callable[[bytes], None]) -> Iterator[int]:
    host_end, worker_end = os.pipe()
    os.set_blocking(host_end, False)

    def read() -> None:
        with suppress(BlockingIOError):
            sink(os.read(host_end, _READ_SIZE))

    loop = asyncio.get_running_loop()
    loop.add_reader(host_end, read)
    try:
        yield worker_end
    finally:
        read()  # One read empties a pipe.
        loop.remove_reader(host_end)
        os.close(host_end)
        os.close(worker_end)
