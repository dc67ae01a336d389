"""Encode and validate inputs, outputs and schemas. A check that could be slow runs in a process that can be killed."""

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
from fumehood.model.errors import FumehoodError, InputRejected, out_of_resources

MAX_BYTES = 64 << 20

_MAX_INLINE_BYTES = 64 << 10
_SECONDS, _SECONDS_PER_MIB = 10, 2
# A process that has checked a larger payload is not reused, because it would hold on to the memory.
_MAX_REUSE_BYTES, _MAX_IDLE = 1 << 20, 2

_idle: list["_CheckerProcess"] = []


class InvalidJson(Exception):
    """A payload or a schema is invalid. The arguments are the problem and its detail."""

    def as_error(self, kind: type[FumehoodError], name: str, hint: str) -> FumehoodError:
        """Build the error. The detail may quote the payload, so it goes on the second line, which logs drop."""
        problem, detail = map(text.printable, self.args)
        return kind(f"{name} {problem}:\n  {detail}", hint)


def encode(value: object) -> bytes:
    try:
        content = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    except (TypeError, ValueError, RecursionError) as error:
        hint = "Give dicts, lists, text, numbers, booleans and None."
        raise InputRejected(f"the input is not JSON: {str(error).partition('; use sys.')[0]}", hint) from None
    return content.encode(errors="backslashreplace")  # A lone surrogate becomes JSON's own escape for it.


def as_utf8(data: bytes) -> bytes:
    """Convert a JSON file to UTF-8. An empty file means `{}`."""
    with suppress(UnicodeError):
        data = data.decode(encoding).encode() if (encoding := json.detect_encoding(data)) != "utf-8" else data
    return data if data and not data.isspace() else b"{}"


async def validate(data: bytes, schema: Any = None, *, wants_digest: bool = False, is_schema: bool = False) -> str:
    """Validate JSON, and raise `InvalidJson` if it is invalid. Return its digest if `wants_digest` is set."""
    request = {"schema": schema, "wants_digest": wants_digest, "is_schema": is_schema}
    if schema is None and not is_schema and len(data) <= _MAX_INLINE_BYTES:
        reply = checker.validate(request, data)
    else:
        seconds = _SECONDS + _SECONDS_PER_MIB * (len(data) >> 20)
        reply = await _validate_in_subprocess(request | {"size": len(data), "seconds": seconds}, data)
    if "fault" in reply:
        raise InvalidJson(reply["fault"], reply["detail"])
    return reply["digest"]


async def _validate_in_subprocess(request: dict[str, Any], data: bytes) -> dict[str, str]:
    process, reply = _take_idle() or _CheckerProcess(), None
    try:
        reply = await process.request(json.dumps(request).encode() + b"\n", data)
    finally:
        if reply and len(data) <= _MAX_REUSE_BYTES and len(_idle) < _MAX_IDLE:
            _idle.append(process)
        else:
            await tasks.in_thread(process.kill)
    if reply:
        return reply
    if process.status == -signal.SIGALRM:
        raise InvalidJson("cannot be checked", f"Its schema takes more than {request['seconds']} s")
    raise FumehoodError(f"the process that checks JSON died with status {process.status}", "Reinstall fumehood.")


class _CheckerProcess:
    def __init__(self) -> None:
        try:
            self._socket, child_end = socket.socketpair()
            with child_end:
                streams: dict[str, Any] = {"stdin": child_end, "stdout": child_end, "stderr": subprocess.DEVNULL}
                command = [sys.executable, "-P", checker.__file__]
                self._process = subprocess.Popen(command, start_new_session=True, **streams)
        except OSError as error:
            raise out_of_resources(error) from None
        self._socket.setblocking(False)

    @property
    def status(self) -> int | None:
        return self._process.poll()

    async def request(self, *parts: bytes) -> dict[str, str] | None:
        loop, line = asyncio.get_running_loop(), b""
        with suppress(ConnectionError):
            for part in parts:
                await loop.sock_sendall(self._socket, part)
            while more := await loop.sock_recv(self._socket, 1 << 16):
                if (line := line + more).endswith(b"\n"):
                    return dict(json.loads(line))
        return None

    def kill(self) -> None:
        self._socket.close()
        self._process.kill()
        self._process.wait()

    def disown(self) -> None:
        self._socket.close()
        self._process.returncode = 0


def _take_idle() -> _CheckerProcess | None:
    with suppress(IndexError):  # Another thread may take the last one at any moment.
        while (process := _idle.pop()).status is not None:
            process.kill()
        return process
    return None


@atexit.register
def end_idle() -> None:
    while process := _take_idle():
        process.kill()


def _after_fork() -> None:
    while _idle:
        _idle.pop().disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
