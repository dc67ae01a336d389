"""The smallest event loop that serves. asyncio would slow every start."""

import select
from collections.abc import Callable


class Loop:
    def __init__(self, *, stateless: bool) -> None:
        """Only epoll can wait for a change. But after a restore gVisor's reports descriptors that were taken out."""
        self._poller = select.poll() if stateless else select.epoll()
        self._unit = 1000 if stateless else 1
        self._events: dict[int, int] = {}
        self._callbacks: dict[int, Callable[[], None]] = {}
        self._chores: list[Callable[[], None]] = []

    def watch(self, fd: int, events: int, callback: Callable[[], None]) -> None:
        if fd not in self._callbacks:
            self._poller.register(fd, events)
        elif events != self._events[fd]:
            self._poller.modify(fd, events)
        self._events[fd] = events
        self._callbacks[fd] = callback

    def later(self, chore: Callable[[], None]) -> None:
        """For tidying that the host should not wait for."""
        self._chores.append(chore)

    def ignore(self, fd: int) -> None:
        if self._callbacks.pop(fd, None):
            self._poller.unregister(fd)

    def run_once(self, timeout: float | None) -> None:
        while self._chores:
            self._chores.pop()()
        # An earlier callback may close a descriptor, and another may get its number.
        for fd, callback in [
            (fd, self._callbacks[fd]) for fd, _ in self._poller.poll(timeout and timeout * self._unit)
        ]:
            if self._callbacks.get(fd) == callback:
                callback()
