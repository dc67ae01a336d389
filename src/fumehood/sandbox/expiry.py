"""When a sandbox has lived, or been idle, for as long as it may."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Expiry:
    """`on_expiry` gets the name of the limit. Both start again from `start`."""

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
        self._clear(name)
        if seconds := self._seconds[name]:
            self._timers[name] = asyncio.get_running_loop().call_later(seconds, self._on_expiry, name)

    def _clear(self, name: str) -> None:
        if timer := self._timers.pop(name, None):
            timer.cancel()
