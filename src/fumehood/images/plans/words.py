"""A Dockerfile's quotes and variables. These raise ValueError with the reason."""

import fnmatch
import re
from collections.abc import Mapping

_MAX_LENGTH = 1 << 20
_NAME = re.compile(r"[A-Za-z_]\w*|[0-9]+", re.ASCII)
_BRACED = re.compile(rf"\{{({_NAME.pattern})(:?[-+?]|##?|%%?|(?=\}}))", re.ASCII)


def split(text: str, escape: str) -> list[str]:
    """At spaces outside quotes. The words keep their quotes, for `expand`."""
    e = re.escape(escape)
    return re.findall(rf"""(?:{e}.|"(?:{e}.|[^"])*+"|'[^']*'|\$\{{[^}}]*\}}|\S)+""", text, re.DOTALL)


def expand(text: str, variables: Mapping[str, str], escape: str, *, quotes: bool = True) -> str:
    """Without `quotes`, as in a here-document, those are plain characters."""
    try:
        return _Reader(text, variables, escape, quotes).until("")
    except RecursionError:
        raise ValueError("variables are nested too deeply") from None


class _Reader:
    def __init__(self, text: str, variables: Mapping[str, str], escape: str, quotes: bool) -> None:
        self._text, self._variables, self._escape, self._quotes = text, variables, escape, quotes
        self._at = 0

    def _take(self) -> str:
        self._at += 1
        return self._text[self._at - 1 : self._at]

    def until(self, end: str) -> str:
        """`end` is a quote, a brace, or nothing for the end of the text."""
        parts, size = [], 0
        while (char := self._take()) != end:
            if not char:
                raise ValueError(f"a closing {end} is missing")
            parts.append(self._part(char, is_quoted=end == '"' or not self._quotes))
            if (size := size + len(parts[-1])) > _MAX_LENGTH:
                raise ValueError("a value is over 1 MiB")
        return "".join(parts)

    def _part(self, char: str, *, is_quoted: bool) -> str:
        if char == "$":
            return self._variable()
        if char == self._escape:
            escapable = ("$", char, *(['"'] if self._quotes else []))
            return self._take() if not is_quoted or self._text[self._at : self._at + 1] in escapable else char
        if char == '"' and not is_quoted:
            return self.until('"')
        if char == "'" and not is_quoted:
            if (end := self._text.find("'", self._at)) < 0:
                raise ValueError("a closing ' is missing")
            start, self._at = self._at, end + 1
            return self._text[start:end]
        return char

    def _variable(self) -> str:
        if plain := _NAME.match(self._text, self._at):
            self._at = plain.end()
            return self._variables.get(plain[0], "")
        if not self._text.startswith("{", self._at):
            return "$"
        if not (braced := _BRACED.match(self._text, self._at)):
            raise ValueError(f"${self._text[self._at :][:40].partition('}')[0]}}} is no substitution that is supported")
        self._at = braced.end()
        name, operator, word = braced[1], braced[2], self.until("}")
        value = self._variables.get(name, "")
        is_set = bool(value) if operator.startswith(":") else name in self._variables
        match operator.removeprefix(":"):
            case "-":
                return value if is_set else word
            case "+":
                return word if is_set else ""
            case "?" if not is_set:
                raise ValueError(f"{name}: {word or 'it is not set'}")
            case "#" | "##" | "%" | "%%":
                return _trimmed(value, word, operator)
        return value


def _trimmed(value: str, pattern: str, operator: str) -> str:
    for size in sorted(range(len(value) + 1), reverse=len(operator) == 2):
        cut = size if operator[0] == "#" else len(value) - size
        gone, kept = (value[:cut], value[cut:]) if operator[0] == "#" else (value[cut:], value[:cut])
        if fnmatch.fnmatchcase(gone, pattern):
            return kept
    return value
