"""Detection of child processes that have exited. gVisor has no pidfds, so this listens for SIGCHLD."""

import os
import select
import time
from collections.abc import Callable

from fumehood.guest import linux
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import signal


class Exits:
    def __init__(self, loop: Loop) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
        self._signals = linux.signalfd(signal.SIGCHLD)
        self._watched: dict[int, Callable[[int], None]] = {}
        loop.watch(self._signals, select.EPOLLIN, self._on_sigchld)

    def watch(self, pid: int, callback: Callable[[int], None]) -> None:
        """Call `callback` with the exit code or the negated signal. The child is not reaped, so its pid stays valid."""
        self._watched[pid] = callback

    def wait(self, pid: int, seconds: float) -> bool:
        """Block the whole agent for up to `seconds`, and return whether the child has exited."""
        deadline = time.monotonic() + seconds
        while pid in self._watched and select.select([self._signals], [], [], max(0, deadline - time.monotonic()))[0]:
            self._on_sigchld()
        return pid not in self._watched

    def _on_sigchld(self) -> None:
        try:
            os.read(self._signals, 4096)
        except BlockingIOError:
            return  # `wait` has already read the signal.
        for pid in list(self._watched):
            if ended := os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT | os.WNOHANG):
                self._watched.pop(pid)(ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status)
