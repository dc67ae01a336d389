"""Inputs, outputs and schemas. Any that could take long to check is checked in a process that can be killed."""

import asyncio
import atexit
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from typing import Any

from fumehood._util import tasks
from fumehood.capabilities import checker
from fumehood.model import text
from fumehood.model.errors import FumehoodError, InputRejected
from fumehood.storage.store import out_of_resources

MAX_BYTES = 64 << 20

_QUICK_BYTES = 64 << 10
_SECONDS, _SECONDS_A_MIB = 10, 2
# A process that has held more than this is not kept, since it would keep the memory.
_KEPT_AFTER_BYTES, _MAX_IDLE = 1 << 20, 2

_idle: list["_Checker"] = []


class Fault(Exception):
    def as_error(self, kind: type[FumehoodError], name: str, hint: str) -> FumehoodError:
        """Logs keep a cause's first line alone, so what may quote the payload goes on the second."""
        fault, detail = map(text.printable, self.args)
        return kind(f"{name} {fault}:\n  {detail}", hint)


def encode(value: object) -> bytes:
    try:
        content = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    except (TypeError, ValueError, RecursionError) as error:
        hint = "Give dicts, lists, text, numbers, booleans and None."
        raise InputRejected(f"the input is not JSON: {str(error).partition('; use sys.')[0]}", hint) from None
    return content.encode(errors="backslashreplace")  # A lone surrogate becomes JSON's own escape for it.


def as_utf8(data: bytes) -> bytes:
    """JSON as a person saved it. None at all stands for an empty object."""
    with suppress(UnicodeError):
        data = data.decode(encoding).encode() if (encoding := text.marked_encoding(data)) else data
    return data if data and not data.isspace() else b"{}"


async def examine(data: bytes, schema: Any = None, *, wants_digest: bool = False, is_a_schema: bool = False) -> str:
    """Raises a `Fault`, or returns the digest of its value if that is wanted."""
    request = {"schema": schema, "wants_digest": wants_digest, "is_a_schema": is_a_schema}
    if schema is None and not is_a_schema and len(data) <= _QUICK_BYTES:
        reply = checker.examine(request, data)
    else:
        reply = await _ask(
            request | {"size": len(data), "seconds": _SECONDS + _SECONDS_A_MIB * (len(data) >> 20)}, data
        )
    if "fault" in reply:
        raise Fault(reply["fault"], reply["detail"])
    return reply["digest"]


async def _ask(request: dict[str, Any], data: bytes) -> dict[str, str]:
    process, reply = _take_idle() or _Checker(), None
    try:
        reply = await process.ask(json.dumps(request).encode() + b"\n", data)
    finally:
        if reply and len(data) <= _KEPT_AFTER_BYTES and len(_idle) < _MAX_IDLE:
            _idle.append(process)
        else:
            await tasks.in_thread(process.end)
    if reply:
        return reply
    if process.status == -signal.SIGALRM:
        raise Fault("cannot be checked", f"Its schema takes more than {request['seconds']} s")
    raise FumehoodError(f"the process that checks JSON died with status {process.status}", "Reinstall fumehood.")


class _Checker:
    def __init__(self) -> None:
        try:
            self._socket, theirs = socket.socketpair()
            with theirs:
                streams: dict[str, Any] = {"stdin": theirs, "stdout": theirs, "stderr": subprocess.DEVNULL}
                command = [sys.executable, "-P", checker.__file__]
                self._process = subprocess.Popen(command, start_new_session=True, **streams)
        except OSError as error:
            raise out_of_resources(error) from None
        self._socket.setblocking(False)

    @property
    def status(self) -> int | None:
        return self._process.poll()

    async def ask(self, *parts: bytes) -> dict[str, str] | None:
        loop, line = asyncio.get_running_loop(), b""
        with suppress(ConnectionError):
            for part in parts:
                await loop.sock_sendall(self._socket, part)
            while more := await loop.sock_recv(self._socket, 1 << 16):
                if (line := line + more).endswith(b"\n"):
                    return dict(json.loads(line))
        return None

    def end(self) -> None:
        self._socket.close()
        self._process.kill()
        self._process.wait()

    def disown(self) -> None:
        self._socket.close()
        self._process.returncode = 0


def _take_idle() -> _Checker | None:
    with suppress(IndexError):  # Another thread may take the last one at any moment.
        while (process := _idle.pop()).status is not None:
            process.end()
        return process
    return None


@atexit.register
def end_idle() -> None:
    while process := _take_idle():
        process.end()


def _after_a_fork() -> None:
    while _idle:
        _idle.pop().disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_a_fork)
