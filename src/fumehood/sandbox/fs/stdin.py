"""Turns the caller's standard input, whether bytes, text or a file, into chunks of bytes."""

import io
import os
import stat
from collections.abc import AsyncIterator
from typing import Any

from fumehood._util import tasks
from fumehood.agent_client.files import once
from fumehood.model.errors import InvalidInput
from fumehood.model.values import Stdin
from fumehood.sandbox.fs.inputs import BYTES, encode

_READ_SIZE = 256 << 10


def chunks(stdin: Stdin, what: str = "stdin") -> AsyncIterator[bytes]:
    if isinstance(stdin, (str, *BYTES)):
        return once(as_bytes(stdin))
    if not hasattr(stdin, "read"):
        raise InvalidInput(f"{what} cannot be a {type(stdin).__name__}", "Give bytes, text or an open file.")
    return _read_file(stdin)


def as_bytes(data: Any) -> bytes:
    return encode(data, "stdin") if isinstance(data, str) else bytes(data)


async def _read_file(file: Any) -> AsyncIterator[bytes]:
    try:
        if isinstance(file, io.TextIOWrapper) and not _has_read_ahead(file):
            file = file.buffer  # The exact bytes, as `subprocess` would pass.
        buffer = getattr(file, "buffer", file)
        raw = getattr(buffer, "raw", buffer)
        if os.name == "posix" and isinstance(raw, io.FileIO) and (raw.isatty() or _is_pipe(raw.fileno())):
            # No thread blocks on it, which would swallow later input and hold its lock as Python exits.
            if file is not raw:
                yield _take_read_ahead(file)
            while data := await _read_when_ready(raw.fileno()):
                yield data
        else:
            while data := as_bytes(await tasks.in_daemon_thread(getattr(file, "read1", file.read), _READ_SIZE)):
                yield data
    except InvalidInput:
        raise
    except Exception as error:
        raise InvalidInput(f"cannot read stdin: {error!r}", "Give a file that is open to read.") from error


def _has_read_ahead(file: io.TextIOWrapper) -> bool:
    try:
        file.reconfigure(encoding=file.encoding, errors=file.errors)  # Refused once it holds decoded text.
    except io.UnsupportedOperation:
        return True
    return False


def _is_pipe(fd: int) -> bool:
    return stat.S_IFMT(os.fstat(fd).st_mode) in (stat.S_IFIFO, stat.S_IFSOCK)


def _take_read_ahead(file: Any) -> bytes:
    was_blocking = os.get_blocking(file.fileno())
    os.set_blocking(file.fileno(), False)
    try:
        return as_bytes(file.read(16 * _READ_SIZE) or b"")
    except BlockingIOError:
        return b""
    finally:
        os.set_blocking(file.fileno(), was_blocking)


async def _read_when_ready(fd: int) -> bytes:
    watched = os.dup(fd)  # Another run may be watching the same one.
    try:
        await tasks.readable(watched)
        return os.read(watched, _READ_SIZE)
    finally:
        os.close(watched)
