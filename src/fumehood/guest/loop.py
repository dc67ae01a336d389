"""A minimal event loop. Importing asyncio would slow every start."""

import select
from collections.abc import Callable


class Loop:
    def __init__(self, *, stateless: bool) -> None:
        """Use poll if `stateless`, since gVisor's epoll reports unregistered descriptors after a restore.

        Otherwise use epoll, which alone can wait for an edge.
        """
        self._poller = select.poll() if stateless else select.epoll()
        self._unit = 1000 if stateless else 1
        self._events: dict[int, int] = {}
        self._callbacks: dict[int, Callable[[], None]] = {}
        self._deferred: list[Callable[[], None]] = []

    def watch(self, fd: int, events: int, callback: Callable[[], None]) -> None:
        if fd not in self._callbacks:
            self._poller.register(fd, events)
        elif events != self._events[fd]:
            self._poller.modify(fd, events)
        self._events[fd] = events
        self._callbacks[fd] = callback

    def later(self, callback: Callable[[], None]) -> None:
        """Defer clean-up that the host should not wait for."""
        self._deferred.append(callback)

    def ignore(self, fd: int) -> None:
        if self._callbacks.pop(fd, None):
            self._poller.unregister(fd)

    def run_once(self, timeout: float | None) -> None:
        while self._deferred:
            self._deferred.pop()()
        ready = [(fd, self._callbacks[fd]) for fd, _ in self._poller.poll(timeout and timeout * self._unit)]
        for fd, callback in ready:
            if self._callbacks.get(fd) == callback:  # An earlier callback may have closed or reused the descriptor.
                callback()
