"""Quoting and variable expansion in a Dockerfile. Syntax errors raise ValueError."""

import fnmatch
import re
from collections.abc import Mapping

from fumehood.images.plans.budget import Budget

_MAX_LENGTH, _MAX_PATTERN, _WORD_COST = 1 << 20, 1024, 64
_NAME = re.compile(r"[A-Za-z_]\w*|[0-9]+", re.ASCII)
_BRACED = re.compile(rf"\{{({_NAME.pattern})(:?[-+?]|##?|%%?|(?=\}}))", re.ASCII)


def _word(escape: str) -> re.Pattern[str]:
    # A `${` with no end takes the rest of the text, so that the search is not repeated for each one.
    e = re.escape(escape)
    return re.compile(rf"""(?:{e}.|"(?:{e}.|[^"])*+"|'[^']*'|\$\{{[^}}]*\}}?|\S)++""", re.DOTALL)


def split(text: str, escape: str) -> list[str]:
    """Split at spaces outside quotes. The words keep their quotes, which `expand` removes."""
    return [found[0] for found in _word(escape).finditer(text)]


def split_first(text: str, escape: str) -> tuple[str, str]:
    """Return the word that `text` starts with, and the rest."""
    end = found.end() if (found := _word(escape).match(text)) else 0
    return text[:end], text[end:].lstrip()


def matches(text: str, pattern: str) -> bool:
    if len(pattern) > _MAX_PATTERN:
        raise ValueError(f"a pattern has more than {_MAX_PATTERN} characters")
    return bool(re.match(fnmatch.translate(pattern), text))  # fnmatch's own cache would keep 32,768 patterns.


def expand(text: str, variables: Mapping[str, str], escape: str, budget: Budget, *, quotes: bool = True) -> str:
    """Expand variables and remove quotes. With `quotes=False`, as for a here-document, quotes are literal."""
    budget.spend(len(text) + _WORD_COST)
    try:
        return _Reader(text, variables, escape, quotes, budget).until("")
    except RecursionError:
        raise ValueError("variables are nested too deeply") from None


class _Reader:
    def __init__(self, text: str, variables: Mapping[str, str], escape: str, quotes: bool, budget: Budget) -> None:
        self._text, self._variables, self._escape, self._quotes = text, variables, escape, quotes
        self._index, self._budget = 0, budget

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
        self._budget.spend(size)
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
                raise ValueError(f"{name:.200}: {word[:1000] or 'it is not set'}")
            case "#" | "##" | "%" | "%%":
                return _remove_affix(value, word, operator, self._budget)
        return value


def _remove_affix(value: str, pattern: str, operator: str, budget: Budget) -> str:
    for size in range(len(value) + 1)[:: -1 if len(operator) == 2 else 1]:
        budget.spend(len(value) * (len(pattern) + 1) // 8 + 1)
        cut = size if operator[0] == "#" else len(value) - size
        removed, kept = (value[:cut], value[cut:]) if operator[0] == "#" else (value[cut:], value[:cut])
        if matches(removed, pattern):
            return kept
    return value
