"""The output of a build's command, as whole lines in which the build's secrets are masked."""

from collections.abc import Iterable
from contextvars import ContextVar

from fumehood._util.progress import Detail
from fumehood.agent_client.sinks import Tail
from fumehood.model import text

# If it is set, this gets each line of every command. A display is also told of progress that is not output.
transcript: ContextVar[Detail | None] = ContextVar("transcript", default=None)

_MASK = b"****"
_MAX_LINE, _MAX_REPORTED = 8192, 2 << 20
_MIN_PIECE, _MAX_PIECE, _MAX_SEARCHED = 4, 1024, 256


class Output:
    def __init__(self, secrets: Iterable[bytes], on_line: Detail, transcript: Detail | None = None) -> None:
        self.tail, self._on_line, self._transcript = Tail(), on_line, transcript
        self._unfinished: dict[int, bytes] = {}
        self._room = _MAX_REPORTED
        self._pieces = {piece for secret in secrets for piece in _pieces(secret)}
        # Each search takes time, so the rest of a long secret's lines are masked only where they stand alone.
        self._searched = sorted(self._pieces, key=len, reverse=True)[:_MAX_SEARCHED]

    def add(self, kind: int, data: bytes) -> None:
        data = self._unfinished.get(kind, b"") + data
        end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        lines, rest = self._masked(data[:end]), data[end:]
        if len(rest) > _MAX_LINE:  # Its end may be the start of a secret.
            rest = self._masked(rest)
            lines, rest = lines + rest[:-_MAX_PIECE], rest[-_MAX_PIECE:]
        self._unfinished[kind] = rest
        self._report(kind, lines)

    def end(self) -> None:
        while self._unfinished:
            kind, rest = self._unfinished.popitem()
            self._report(kind, rest and self._masked(rest) + b"\n")

    def _masked(self, data: bytes) -> bytes:
        if len(self._pieces) > len(self._searched):
            data = b"\n".join(_MASK if line.strip() in self._pieces else line for line in data.split(b"\n"))
        for piece in self._searched:
            data = data.replace(piece, _MASK)
        return data

    def _report(self, kind: int, data: bytes) -> None:
        self.tail.add(kind, data[-_MAX_LINE:])
        if self._room < 0:
            self._on_line(_readable(data.rstrip()[-200:].rpartition(b"\n")[2]))
            return
        for line in filter(None, data.splitlines()):
            self._room -= len(line) + 64
            shown = _readable(line) if self._room >= 0 else "[The rest of this step's output is left out.]"
            self._on_line(shown)
            if self._transcript:
                self._transcript(shown)
            if self._room < 0:
                return


def _pieces(secret: bytes) -> list[bytes]:
    """Split a secret into what to mask. A line such as `}` says nothing about a secret that has others."""
    lines = [line.strip() for line in secret.strip().splitlines()]
    long = [line for line in lines if len(line) >= _MIN_PIECE or len(lines) == 1]
    return [line[-_MAX_PIECE:] for line in long] + [
        line[at : at + _MAX_PIECE] for line in long for at in range(0, len(line) - _MAX_PIECE, _MAX_PIECE)
    ]


def _readable(line: bytes) -> str:
    return text.printable(line.decode(errors="replace"))
