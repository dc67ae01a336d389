"""Compares a program's output with the expected one as it arrives, in constant memory.

Each mode puts both into a canonical form, which is then compared byte by byte, or token by token with a tolerance.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from fumehood.model.grading import Tolerance
from fumehood.sandbox.judge.data import PIECE, split

MODES = ("tokens", "lines", "exact")

_CONTEXT = 40  # The bytes that are shown on each side of a difference.
_LONGEST_NUMBER = 4096
_LONGEST_BLANK = 1 << 20  # Longer runs of spaces within a line count as equal.
_BLANKS = b" \t\r\v\f"
_NUMBER = re.compile(rb"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")

# Takes each piece of a stream in turn, and yields its canonical form.
Form = Callable[[bytes], Iterator[bytes]]


def _exact() -> Form:
    return lambda piece: iter((piece,))


def _tokens() -> Form:
    """The tokens, with one space between them."""
    has_started = has_gap = False

    def convert(piece: bytes) -> Iterator[bytes]:
        nonlocal has_started, has_gap
        has_gap |= piece[:1].isspace()
        if tokens := piece.split():
            yield b" " * (has_started and has_gap) + b" ".join(tokens)
            has_started, has_gap = True, piece[-1:].isspace()

    return convert


def _lines() -> Form:
    """The lines without their trailing blanks, and without the empty lines at the end."""
    newlines, blanks = 0, b""  # These are held back until something follows them.

    def hold(space: bytes) -> None:
        nonlocal newlines, blanks
        newlines += space.count(b"\n")
        blanks = space.rpartition(b"\n")[2] if b"\n" in space else (blanks + space)[:_LONGEST_BLANK]

    def convert(piece: bytes) -> Iterator[bytes]:
        nonlocal newlines, blanks
        rest = piece.lstrip()
        hold(piece[: len(piece) - len(rest)])
        if content := rest.rstrip():
            yield from (b"\n" * min(PIECE, newlines - start) for start in range(0, newlines, PIECE))
            yield blanks + b"\n".join([line.rstrip(_BLANKS) for line in content.split(b"\n")])
            newlines, blanks = 0, b""
            hold(rest[len(content) :])

    return convert


def _converted(form: Form, pieces: Iterator[bytes]) -> Iterator[bytes]:
    return (each for piece in pieces for each in form(piece) if each)


class Comparison(ABC):
    @abstractmethod
    def add(self, output: bytes) -> None: ...

    @abstractmethod
    def difference(self) -> str | None:
        """Describe the first difference, once all of the output has been added."""


def comparison(mode: str | Tolerance, expected: Iterator[bytes]) -> Comparison:
    if isinstance(mode, Tolerance):
        return _Numbers(expected, mode.error)
    if mode == "tokens":
        return _Bytes(expected, _tokens, b" ", "token")
    return _Bytes(expected, _lines if mode == "lines" else _exact, b"\n", "line", shows_separator=mode == "exact")


class _Bytes(Comparison):
    def __init__(
        self,
        expected: Iterator[bytes],
        form: Callable[[], Form],
        separator: bytes,
        unit: str,
        *,
        shows_separator: bool = False,
    ) -> None:
        self._expected, self._form = _converted(form(), expected), form()
        self._separator, self._unit, self._shows_separator = separator, unit, shows_separator
        self._wanted = b""  # What has been read of the expected output, and not yet matched.
        self._number, self._matched = 1, b""  # The current line or token, and the end of its matching part.
        self._got: bytes | None = None  # The output from the first difference on.

    def add(self, output: bytes) -> None:
        if self._got is None or len(self._got) <= _CONTEXT:
            for piece in _converted(self._form, split(output)):
                if self._got is None:
                    self._compare(piece)
                else:
                    self._got += piece[: _CONTEXT + 1]

    def _read_expected(self, size: int) -> None:
        while len(self._wanted) < size and (more := next(self._expected, b"")):
            self._wanted += more

    def _compare(self, piece: bytes) -> None:
        self._read_expected(len(piece))
        if not self._wanted.startswith(piece):
            pairs = enumerate(zip(piece, self._wanted, strict=False))
            same = next((index for index, (got, wanted) in pairs if got != wanted), len(self._wanted))
            piece, self._got = piece[:same], piece[same : same + _CONTEXT + 1]
        self._wanted = self._wanted[len(piece) :]
        self._number += piece.count(self._separator)
        self._matched = (self._matched + piece[-_CONTEXT - 1 :]).rpartition(self._separator)[2][-_CONTEXT - 1 :]

    def difference(self) -> str | None:
        self._read_expected(_CONTEXT + 2)
        wanted, got = self._wanted, self._got or b""
        if not wanted and not got:
            return None
        number, matched = self._number, self._matched
        if not self._shows_separator and not (wanted and got) and (wanted or got).startswith(self._separator):
            # One of them has ended, and its last line or token is right.
            number, matched = number + bool(matched), b""
            wanted, got = (each[1:] if self._matched else each for each in (wanted, got))
        return _describe(self._unit, number, self._shown(matched, wanted), self._shown(matched, got))

    def _shown(self, matched: bytes, rest: bytes) -> bytes | None:
        if not matched and not rest:
            return None
        own, separator, _ = rest.partition(self._separator)
        before = b"..." + matched[-_CONTEXT:] if len(matched) > _CONTEXT else matched
        return before + _shortened(own + separator * self._shows_separator)


class _Numbers(Comparison):
    def __init__(self, expected: Iterator[bytes], error: float) -> None:
        self._error, self._form, self._splitter = error, _tokens(), _Splitter()
        self._expected, self._number = self._tokens_of(expected), 1
        self._difference: str | None = None

    @staticmethod
    def _tokens_of(pieces: Iterator[bytes]) -> Iterator[bytes]:
        splitter = _Splitter()
        for piece in _converted(_tokens(), pieces):
            yield from splitter.split(piece)
        yield from splitter.end()

    def add(self, output: bytes) -> None:
        for piece in _converted(self._form, split(output)) if self._difference is None else ():
            self._compare(self._splitter.split(piece))

    def _compare(self, tokens: list[bytes]) -> None:
        for got in tokens if self._difference is None else ():
            if got != (wanted := next(self._expected, None)) and not (wanted and self._is_close(got, wanted)):
                self._difference = _describe("token", self._number, wanted and _shortened(wanted), _shortened(got))
                return
            self._number += not got.endswith(b" ")

    def _is_close(self, got: bytes, wanted: bytes) -> bool:
        if not (_NUMBER.fullmatch(got) and _NUMBER.fullmatch(wanted) and math.isfinite(number := float(wanted))):
            return False
        # The rounding of the two must not reject an error that is exactly the tolerance, though none is exact.
        rounding = 2 * math.ulp(number) if self._error else 0
        return abs(float(got) - number) <= self._error * max(1.0, abs(number)) + rounding

    def difference(self) -> str | None:
        self._compare(self._splitter.end())
        if self._difference is None and (wanted := next(self._expected, None)):
            return _describe("token", self._number, _shortened(wanted), None)
        return self._difference


class _Splitter:
    """Splits canonical tokens. A long one comes in parts, which each have a space, so that none is a number."""

    def __init__(self) -> None:
        self._partial = b""

    def split(self, piece: bytes) -> list[bytes]:
        *tokens, self._partial = (self._partial + piece).split(b" ")
        if max(map(len, (*tokens, self._partial))) > _LONGEST_NUMBER:
            *tokens, self._partial = (part for token in (*tokens, self._partial) for part in _parts(token))
        return tokens

    def end(self) -> list[bytes]:
        return [self._partial] if self._partial else []


def _parts(token: bytes) -> Iterator[bytes]:
    while len(token) > _LONGEST_NUMBER:
        yield token[:_LONGEST_NUMBER] + b" "
        token = b"\t" + token[_LONGEST_NUMBER:]
    yield token


def _shortened(data: bytes) -> bytes:
    return data[:_CONTEXT] + b"..." if len(data) > _CONTEXT else data


def _describe(unit: str, number: int, wanted: bytes | None, got: bytes | None) -> str:
    shown = ("the end of the output" if each is None else repr(each.decode(errors="replace")) for each in (wanted, got))
    return "{} {}: expected {}, got {}".format(unit, number, *shown)
