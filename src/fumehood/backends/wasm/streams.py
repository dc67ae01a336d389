"""The pipes for a module's standard streams. Each context manager yields the end to pass to the worker."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_READ_SIZE = 256 << 10


@contextmanager
def feeding(chunks: AsyncIterator[bytes]) -> Iterator[tuple[int, Callable[[], Coroutine[Any, Any, None]]]]:
    """Also yield a coroutine function that feeds the pipe, and closes it only if all of `chunks` could be read."""
    theirs, ours = os.pipe()
    os.set_blocking(ours, False)

    async def feed() -> None:
        async for chunk in chunks:
            left = memoryview(chunk)
            while left:
                try:
                    left = left[os.write(ours, left) :]
                except BlockingIOError:
                    await _writable(ours)
        writing.close()

    with open(theirs, "rb", buffering=0), open(ours, "wb", buffering=0) as writing:
        yield theirs, feed


async def _writable(fd: int) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_writer(fd, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_writer(fd)


@contextmanager
def draining(sink: Callable[[bytes], None]) -> Iterator[int]:
    ours, theirs = os.pipe()
    os.set_blocking(ours, False)

    def read() -> None:
        with suppress(BlockingIOError):
            sink(os.read(ours, _READ_SIZE))

    loop = asyncio.get_running_loop()
    loop.add_reader(ours, read)
    try:
        yield theirs
    finally:
        read()  # One read empties a pipe.
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)
