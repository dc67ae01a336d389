"""The timers for a sandbox's `lifetime` and `idle_timeout`."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Expiry:
    """Calls `on_expiry` with the name of the limit that was reached. `start` restarts both timers."""

    def __init__(self, lifetime: float | None, idle_timeout: float | None, on_expiry: Callable[[str], None]) -> None:
        self._seconds = {"lifetime": lifetime, "idle_timeout": idle_timeout}
        self._on_expiry = on_expiry
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._is_started = False
        self._calls = 0

    def start(self) -> None:
        self._is_started = True
        self._set("lifetime")
        if not self._calls:
            self._set("idle_timeout")

    def set_lifetime(self, seconds: float) -> None:
        """Set the lifetime, counted from now and from each later `start`."""
        self._seconds["lifetime"] = seconds
        if self._is_started:
            self._set("lifetime")

    @property
    def lifetime(self) -> float | None:
        return self._seconds["lifetime"]

    @property
    def deadline(self) -> float | None:
        """The Unix time at which the lifetime ends."""
        timer = self._timers.get("lifetime")
        return time.time() + timer.when() - asyncio.get_running_loop().time() if timer else None

    def end_at(self, deadline: float) -> None:
        """Move the present deadline, without changing the lifetime that a later `start` gives."""
        self._schedule("lifetime", deadline - time.time())

    def stop(self) -> None:
        self._is_started = False
        for name in list(self._timers):
            self._clear(name)

    @contextmanager
    def busy(self) -> Iterator[None]:
        self._calls += 1
        self._clear("idle_timeout")
        try:
            yield
        finally:
            self._calls -= 1
            if self._is_started and not self._calls:
                self._set("idle_timeout")

    def _set(self, name: str) -> None:
        if seconds := self._seconds[name]:
            self._schedule(name, seconds)

    def _schedule(self, name: str, seconds: float) -> None:
        self._clear(name)
        self._timers[name] = asyncio.get_running_loop().call_later(seconds, self._on_expiry, name)

    def _clear(self, name: str) -> None:
        if timer := self._timers.pop(name, None):
            timer.cancel()
