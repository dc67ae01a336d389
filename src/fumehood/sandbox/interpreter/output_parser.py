"""Splits an interpreter's output into what the code wrote and the kernel's messages. See `interpreter.py`."""

import re
from typing import Any

from fumehood.model.result import Output
from fumehood.model.values import Cell, CellError
from fumehood.sandbox.exec.outputs import Capture
from fumehood.sandbox.interpreter.events import Displayed, EventQueue
from fumehood.wire import frames
from fumehood.wire.frames import Kind, WireError

_MARK = b"\0fumehood "
_TOKEN_SIZE = 16
_MARK_AND_TOKEN = re.compile(_MARK + b"[0-9a-f]{%d} " % _TOKEN_SIZE)
_EXAMPLE = _MARK + b"0" * _TOKEN_SIZE + b" "
_KINDS = {"stdout": Kind.DATA, "stderr": Kind.STDERR}


def room_for_messages(max_output_bytes: int) -> int:
    """Return how many bytes all the kernel's messages in one cell may have."""
    return max(max_output_bytes, 1 << 20)


def end_marker(token: str) -> str:
    return f'{_MARK.decode()}{token} {{"end"'


class OutputParser:
    """Parses the output of one cell. The code can forge any of it, so nothing here is trusted or unbounded."""

    def __init__(self, token: str, max_output_bytes: int, events: EventQueue | None = None) -> None:
        self._token, self._events = token.encode(), events
        self._capture = Capture(max_output_bytes)
        self._room = room_for_messages(max_output_bytes)
        self._buffers = {kind: bytearray() for kind in _KINDS.values()}
        self._skipping: set[int] = set()
        self._endings: dict[int, dict[str, Any]] = {}
        self._outputs: list[dict[str, Any]] = []
        self._truncated = self._has_shown_value = False

    def add(self, piece: Output) -> bool:
        """Add some output, and return whether the cell has ended."""
        kind = _KINDS[piece.stream]
        buffer = self._buffers[kind]
        buffer += piece.data
        while buffer and self._take(kind, buffer):
            pass
        return len(self._endings) == len(_KINDS)

    def _take(self, kind: int, buffer: bytearray) -> bool:
        """Consume the start of the buffer, and return whether there may be more to consume."""
        if kind not in self._skipping and (start := _start_of_a_mark(buffer)):
            if self._events and (room := self._capture.room(kind)):
                self._events.write(kind, bytes(buffer[: min(start, room)]))
            self._capture.add(kind, bytes(buffer[:start]))
            del buffer[:start]
            return True
        end = buffer.find(b"\n")
        if kind in self._skipping:
            del buffer[: end + 1 if end >= 0 else len(buffer)]
            self._skipping -= {kind} if end >= 0 else set()
            return True
        if end < 0 and len(buffer) <= max(self._room, 4096):
            return False
        token, body = buffer[len(_MARK) :][:_TOKEN_SIZE], len(_MARK) + _TOKEN_SIZE + 1
        if token == self._token:  # Otherwise it is from a cell that a snapshot cut.
            self._on_message(kind, bytes(buffer[body:end] if 0 <= end <= max(self._room, 4096) else buffer[body:][:16]))
        self._skipping.add(kind)
        return True

    def _on_message(self, kind: int, line: bytes) -> None:
        self._room -= len(line) + 64
        try:
            message = frames.load_message(line, len(line))
        except WireError:
            self._truncated = True
            message = {"end": {}} if line.startswith(b'{"end"') else {}
            if line.replace(b" ", b"").startswith(b'{"end":{"error"'):
                reason = "the error is too large to show; raise max_output_bytes"
                message = {"end": {"error": {"name": "Error", "value": reason, "traceback": reason}}}
        if isinstance(message.get("end"), dict):
            self._endings[kind] = message["end"]
            if len(self._endings) == len(_KINDS) and isinstance(text := self._endings[Kind.DATA].get("text"), str):
                self._show(Displayed({"text/plain": text}, is_main=True, is_output=False))
        elif isinstance(message.get("output"), dict) and self._room >= 0:
            self._outputs.append(message["output"])
            self._show(Displayed(message["output"], is_main=message.get("main") is True))
        elif isinstance(message.get("value"), dict) and self._room >= 0:
            self._show(Displayed(message["value"], is_main=True, is_output=False))
        else:
            self._truncated = True

    def _show(self, displayed: Displayed) -> None:
        if self._events and (displayed.is_output or not self._has_shown_value):
            self._events.display(displayed)
        self._has_shown_value |= displayed.is_main

    def cell(self) -> Cell:
        ending, error = self._endings.get(Kind.DATA, {}), None
        match ending:
            case {"error": {"name": str(name), "value": str(value), "traceback": str(traceback)}}:
                error = CellError(name=name, value=value, traceback=traceback)
            case {"status": int(status)} if status:
                error = CellError(name="ExitStatus", value=str(status), traceback=f"exit status {status}")
        return Cell(
            text=text if isinstance(text := ending.get("text"), str) else None,
            stdout=self._capture[Kind.DATA].decode(errors="replace"),
            stderr=self._capture[Kind.STDERR].decode(errors="replace"),
            error=error,
            outputs=tuple(self._outputs),
            truncated=self._truncated or self._capture.truncated,
        )


def _start_of_a_mark(buffer: bytearray) -> int:
    """Return where the first mark starts, even if only part of it has arrived, or else the buffer's length."""
    if found := _MARK_AND_TOKEN.search(buffer):
        return found.start()
    last = buffer.rfind(b"\0", -len(_EXAMPLE))
    may_become_one = last >= 0 and _MARK_AND_TOKEN.match(buffer[last:] + _EXAMPLE[len(buffer) - last :])
    return last if may_become_one else len(buffer)
