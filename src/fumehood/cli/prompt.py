"""`--ask`: the prompt that asks the person about a connection.

While it is open, the sandbox's output is held back and nothing that is typed reaches the sandbox. A program can make a
terminal type for it, by asking for a report. So an answer counts only if it has a number that the program never sees.
"""

import asyncio
import os
import secrets
import select
import termios
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from fumehood._util import tasks
from fumehood.cli import render
from fumehood.model.errors import InvalidInput
from fumehood.model.policy import Answer, ConnectionRequest, addresses
from fumehood.model.result import Output

# This ends any unfinished sequence, and undoes what could hide the text: colours, character sets and margins.
_RESET = b"\x18\x1b\\\x1b[?2026l\x1b[!p\x1b[?7h\x1b(B\x0f\x1b[0m\r\n"
_READ_SIZE = 64 << 10


class Prompt:
    def __init__(self) -> None:
        try:
            self._terminal = os.open("/dev/tty", os.O_RDWR | os.O_NOCTTY)
        except OSError:
            raise InvalidInput("--ask needs a terminal to ask on", "Name the hosts with --allow instead.") from None
        self._screen, self._is_closed = threading.Lock(), asyncio.Event()
        self._is_closed.set()
        self._mark = secrets.token_hex(2)
        render.warn(f"questions about connections will start with [{self._mark}], which the sandbox does not know")

    def holding_back(self, write: Callable[[Output], None]) -> Callable[[Output], None]:
        def write_later(output: Output) -> None:
            with self._screen:
                write(output)

        return write_later

    async def stdin(self) -> AsyncIterator[bytes]:
        """Yield what is typed while no question is open."""
        while True:
            await tasks.readable(0)
            await self._is_closed.wait()
            if select.select([0], [], [], 0)[0]:
                if not (data := os.read(0, _READ_SIZE)):
                    return
                yield data

    async def ask(self, request: ConnectionRequest) -> Answer:
        while not self._screen.acquire(blocking=False):
            await asyncio.sleep(0.005)
        self._is_closed.clear()
        number = 100 + secrets.randbelow(900)
        answers: dict[bytes, Answer] = {b"o%d" % number: "once", b"a%d" % number: "always"}
        answer: Answer = "deny"
        target = addresses.with_port(addresses.parse_host(request.host), request.port)
        question = f"[{self._mark}] The sandbox wants to connect to {target}.\r\n"
        question += f"Type o{number} to allow it once, a{number} to allow it always, or Enter to refuse: "
        before = termios.tcgetattr(self._terminal)
        try:
            line_mode = [
                before[0] | termios.ICRNL,
                *before[1:3],
                before[3] | termios.ICANON | termios.ECHO,
                *before[4:],
            ]
            termios.tcsetattr(self._terminal, termios.TCSAFLUSH, line_mode)
            os.write(self._terminal, _RESET + question.encode())
            await tasks.readable(self._terminal)
            answer = answers.get(os.read(self._terminal, _READ_SIZE).strip(), "deny")
            return answer
        finally:
            with suppress(OSError, termios.error):  # It may have hung up.
                os.write(self._terminal, b"\r\nRefused.\r\n" if answer == "deny" else b"\r\nAllowed.\r\n")
                termios.tcsetattr(self._terminal, termios.TCSAFLUSH, before)
            self._is_closed.set()
            self._screen.release()
