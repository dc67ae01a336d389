"""The `filters` parameter of the routes that list and prune, and times in the forms that Docker uses."""

import re
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from datetime import UTC, datetime

from fumehood.model import json_text, text
from fumehood.model.errors import InvalidInput

_MAX_VALUES = 1000


class Filters(dict[str, list[str]]):
    """An item must match one value of each filter, and every value of `label`."""

    def __init__(self, given: str, accepted: Collection[str]) -> None:
        parsed = json_text.parse(given, "filters") if given else {}
        if not isinstance(parsed or {}, dict):
            raise InvalidInput("filters is not an object")
        for name, values in (parsed or {}).items():
            if name not in accepted:
                raise InvalidInput(f"invalid filter {name!r:.80}", f"This route takes {', '.join(accepted)}.")
            if not isinstance(values, list | dict) or not all(isinstance(each, str) for each in values):
                raise InvalidInput(f"invalid filter {name!r}", "Give a list of strings.")
            if len(values) > _MAX_VALUES:
                raise InvalidInput(f"the filter {name!r} has more than {_MAX_VALUES} values", "Give fewer.")
            if values:
                self[name] = list(values)

    def any_of(self, name: str, matches: Callable[[str], object]) -> bool:
        return name not in self or any(map(matches, self[name]))

    def equals(self, name: str, *values: str) -> bool:
        return self.any_of(name, lambda wanted: wanted in values)

    def contains(self, name: str, *values: str) -> bool:
        """Match a part of a value. Of a regular expression, which could run for ever, only the anchors are taken."""

        def matches(pattern: str) -> bool:
            if re.search(r"[\[\](){}|+\\]|(?<![./])[?*]", pattern) or pattern.count("*") > 2:
                raise InvalidInput(f"the filter {name!r} takes no regular expression but ^, $, .* and /?")
            return any(re.search(pattern, each) for each in values)

        return self.any_of(name, matches)

    def is_true(self, name: str) -> bool | None:
        if name not in self:
            return None
        if not set(self[name]) <= {"1", "true", "0", "false"}:
            raise InvalidInput(f"invalid filter {name!r}", "It must be true or false.")
        return self[name][0] in ("1", "true")

    def has_labels(self, labels: Mapping[str, str]) -> bool:
        def has(wanted: str) -> bool:
            name, equals, value = wanted.partition("=")
            return labels.get(name) == value if equals else name in labels

        is_excluded = "label!" in self and all(map(has, self["label!"]))
        return all(map(has, self.get("label", ()))) and not is_excluded

    def is_old_enough(self, created_ns: int) -> bool:
        return self.any_of("until", lambda until: created_ns < parse_time(until))


def parse_time(given: str) -> int:
    """Return the nanoseconds since the epoch of a Unix time, a date, or a duration before now."""
    if match := re.fullmatch(r"(\d{1,11})(?:\.(\d{0,9})\d*)?", given, re.ASCII):
        return int(match[1]) * 10**9 + int((match[2] or "").ljust(9, "0"))
    with suppress(ValueError, OverflowError):
        if parts := re.fullmatch(r"(?:[\d.]+[hms])+", given) and re.findall(r"[\d.]+[hms]", given):
            return time.time_ns() - int(sum(map(text.parse_duration, parts)) * 1e9)
        return int(datetime.fromisoformat(given).timestamp() * 1e9)
    raise InvalidInput(f"{given!r:.80} is not a time", "Give a Unix time, a date, or a duration such as 10m.")


def format_time(ns: int) -> str:
    """Write a time as Go does. 0 is its zero time."""
    if not ns:
        return "0001-01-01T00:00:00Z"
    return f"{datetime.fromtimestamp(ns // 10**9, UTC):%Y-%m-%dT%H:%M:%S}.{ns % 10**9:09}Z"
