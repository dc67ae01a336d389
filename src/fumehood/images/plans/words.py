"""Quoting and variable expansion in a Dockerfile. Syntax errors raise ValueError."""

import fnmatch
import re
from collections.abc import Mapping

_MAX_LENGTH = 1 << 20
_NAME = re.compile(r"[A-Za-z_]\w*|[0-9]+", re.ASCII)
_BRACED = re.compile(rf"\{{({_NAME.pattern})(:?[-+?]|##?|%%?|(?=\}}))", re.ASCII)


def split(text: str, escape: str) -> list[str]:
    """Split at spaces outside quotes. The words keep their quotes, which `expand` removes."""
    e = re.escape(escape)
    return re.findall(rf"""(?:{e}.|"(?:{e}.|[^"])*+"|'[^']*'|\$\{{[^}}]*\}}|\S)+""", text, re.DOTALL)


def expand(text: str, variables: Mapping[str, str], escape: str, *, quotes: bool = True) -> str:
    """Expand variables and remove quotes. With `quotes=False`, as for a here-document, quotes are literal."""
    try:
        return _Reader(text, variables, escape, quotes).until("")
    except RecursionError:
        raise ValueError("variables are nested too deeply") from None


class _Reader:
    def __init__(self, text: str, variables: Mapping[str, str], escape: str, quotes: bool) -> None:
        self._text, self._variables, self._escape, self._quotes = text, variables, escape, quotes
        self._index = 0

    def _next(self) -> str:
        self._index += 1
        return self._text[self._index - 1 : self._index]

    def until(self, end: str) -> str:
        """Read up to `end`, which is a quote, a brace, or "" for the end of the text."""
        parts, size = [], 0
        while (char := self._next()) != end:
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
            return self._next() if not is_quoted or self._text[self._index : self._index + 1] in escapable else char
        if char == '"' and not is_quoted:
            return self.until('"')
        if char == "'" and not is_quoted:
            if (end := self._text.find("'", self._index)) < 0:
                raise ValueError("a closing ' is missing")
            start, self._index = self._index, end + 1
            return self._text[start:end]
        return char

    def _variable(self) -> str:
        if plain := _NAME.match(self._text, self._index):
            self._index = plain.end()
            return self._variables.get(plain[0], "")
        if not self._text.startswith("{", self._index):
            return "$"
        if not (braced := _BRACED.match(self._text, self._index)):
            raise ValueError(f"${self._text[self._index :][:40].partition('}')[0]}}} is not a supported substitution")
        self._index = braced.end()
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
                return _remove_affix(value, word, operator)
        return value


def _remove_affix(value: str, pattern: str, operator: str) -> str:
    for size in sorted(range(len(value) + 1), reverse=len(operator) == 2):
        cut = size if operator[0] == "#" else len(value) - size
        removed, kept = (value[:cut], value[cut:]) if operator[0] == "#" else (value[cut:], value[:cut])
        if fnmatch.fnmatchcase(removed, pattern):
            return kept
    return value
