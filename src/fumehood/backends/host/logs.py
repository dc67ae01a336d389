"""The tails of a sandbox's logs. A guest can flood its logs, so no more than that is kept."""

import asyncio
import os
from pathlib import Path

from fumehood.model import text

LIMIT = 64 << 10

_AGENT = "agent: "


class Logs:
    def __init__(self) -> None:
        self._tails = {"vmm": bytearray(), "console": bytearray()}
        self._pipes: dict[int, bytearray] = {}

    def open_pipe(self, name: str) -> int:
        """Create a pipe that feeds the log `name`, and return its write end, which the caller must close."""
        readable, writable = os.pipe()
        self.follow(name, readable)
        return writable

    def follow(self, name: str, fd: int) -> None:
        """Take ownership of a pipe that feeds the log `name`."""
        os.set_blocking(fd, False)
        self._pipes[fd] = self._tails[name]
        asyncio.get_running_loop().add_reader(fd, self._read, fd)

    @property
    def pipes(self) -> dict[int, str]:
        """The name of the log that each descriptor feeds."""
        return {fd: name for fd, fed in self._pipes.items() for name, tail in self._tails.items() if tail is fed}

    def _read(self, fd: int) -> None:
        try:
            data = os.read(fd, LIMIT)
        except BlockingIOError:
            return
        tail = self._pipes[fd]
        tail += data
        del tail[:-LIMIT]
        if not data:
            asyncio.get_running_loop().remove_reader(fd)

    def close(self) -> None:
        for fd in self._pipes:
            self._read(fd)
            asyncio.get_running_loop().remove_reader(fd)
            os.close(fd)
        self._pipes.clear()

    def lines(self) -> dict[str, list[str]]:
        for fd in self._pipes:
            self._read(fd)
        vmm, console = (text.printable(tail.decode(errors="replace")).splitlines() for tail in self._tails.values())
        return {
            "vmm": vmm,
            "console": [line for line in console if not line.startswith(_AGENT)],
            "agent": [line.removeprefix(_AGENT) for line in console if line.startswith(_AGENT)],
        }

    def last_lines(self) -> str:
        """Return the last lines of each non-empty log, formatted to follow the first line of an error."""
        return "".join(
            f"\n{name} log:" + "".join(f"\n  {line[:300]}" for line in lines[-60:])
            for name, lines in self.lines().items()
            if lines
        )

    def save(self, directory: Path) -> None:
        directory.mkdir()
        for name, lines in self.lines().items():
            (directory / f"{name}.log").write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
