"""Temporary names in a host directory, which do not stay there even if this process is killed.

A file that replaces another must have a name of its own until it is renamed. So a watchdog is told each such name
beforehand, and removes the last one if this process dies.
"""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# `read` returns when this process's end of the pipe closes. Its standard error is a file that holds the path.
_WATCHDOG = 'trap "" HUP INT TERM; read _; rm -f -- "$(cat <&2)"'


class TemporaryNames:
    """Gives out names below `root`, one at a time. The watchdog starts with the first."""

    def __init__(self, root: Path) -> None:
        self._root = root.absolute()
        self._stack = ExitStack()
        self._record: int | None = None

    def close(self) -> None:
        self._stack.close()

    @contextmanager
    def beside(self, name: str, parent: int | None) -> Iterator[str]:
        """Yield an unused name in the directory of `name`, and remove whatever still has it afterwards.

        `parent` is that directory's descriptor, and the name is relative to it. Windows has no such descriptors, so
        there the name is a whole path, and no watchdog runs.
        """
        path = (self._root / name).parent / f".fumehood-{os.urandom(6).hex()}"
        temporary = str(path) if parent is None else path.name
        if parent is not None:
            with suppress(OSError):  # The write can go ahead without a watchdog.
                self._tell_watchdog(os.fsencode(path))
        try:
            yield temporary
        finally:
            with suppress(FileNotFoundError):
                os.unlink(temporary, dir_fd=parent)

    def _tell_watchdog(self, path: bytes) -> None:
        if self._record is None:
            self._record = self._start_watchdog()
        os.ftruncate(self._record, os.pwrite(self._record, path, 0))

    def _start_watchdog(self) -> int:
        with ExitStack() as stack:
            record = stack.enter_context(tempfile.TemporaryFile()).fileno()
            watchdog = subprocess.Popen(
                ["/bin/sh", "-c", _WATCHDOG, "fumehood-watchdog"],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=record,
                cwd="/",
                env={"PATH": os.environ.get("PATH", os.defpath)},
                process_group=0,
            )
            stack.callback(stack.enter_context(watchdog).kill)
            self._stack = stack.pop_all()
        return record
