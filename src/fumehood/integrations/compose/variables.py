"""Compose's substitution of variables, such as `${NAME:-default}`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from fumehood.model.errors import InvalidInput

_REFERENCE = re.compile(r"\$(?:(\$)|([A-Za-z_]\w*)|\{)", re.ASCII)
_BRACED = re.compile(r"([A-Za-z_]\w*)(?:(:?)([-+?])(.*))?", re.ASCII | re.DOTALL)


class Variables:
    def __init__(self, values: Mapping[str, str], warn: Callable[[str], None]) -> None:
        self.values, self._warn = values, warn

    def substitute(self, value: Any) -> Any:
        """Substitute in each string of a parsed file, except the keys of its mappings."""
        if isinstance(value, dict):
            return {key: self.substitute(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(self.substitute, value))
        return self._expand(value) if isinstance(value, str) else value

    def _expand(self, text: str) -> str:
        parts, start = [], 0
        while found := _REFERENCE.search(text, start):
            parts.append(text[start : found.start()])
            if found[0] == "${":
                start = _after_braces(text, found.end())
                parts.append(self._evaluate(text[found.end() : start - 1]))
            else:
                start = found.end()
                parts.append(found[1] or self._evaluate(found[2]))
        return "".join([*parts, text[start:]])

    def _evaluate(self, expression: str) -> str:
        if not (found := _BRACED.fullmatch(expression)):
            raise InvalidInput(f"the Compose file has ${{{expression:.80}}}", "Write $$ for a plain dollar sign.")
        name, colon, operator, word = found.groups()
        value = self.values.get(name)
        is_set = bool(value) if colon else value is not None
        if operator == "+":
            return self._expand(word) if is_set else ""
        if is_set:
            return value or ""
        if operator == "?":
            raise InvalidInput(f"the Compose file needs the variable {name}", self._expand(word) or "Set it.")
        if not operator:
            self._warn(f"The variable {name} is not set, so the Compose file gets an empty string for it.")
        return self._expand(word or "")


def _after_braces(text: str, start: int) -> int:
    depth = 1
    for index in range(start, len(text)):
        depth += {"{": 1, "}": -1}.get(text[index], 0)
        if not depth:
            return index + 1
    raise InvalidInput(f"the Compose file has no closing brace in {text!r:.80}", "Write $$ for a plain dollar sign.")
