"""Plain words for the errors that pydantic reports. Its own messages have regular expressions and Python's types."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fumehood.model import text
from fumehood.model.values import NAME_PATTERN, NAME_RULE, suggest_name

Error = Mapping[str, Any]

NAME = f"^{NAME_PATTERN}$"
SHORT_NAME = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,39}$"
LABEL = r"^[A-Za-z0-9][A-Za-z0-9_./-]{0,62}$"
FILE_MODE = "^[0-7]{3,4}$"
HOST_HEADER = r"^[!-~]{0,255}$"

# What each pattern allows, and for a name its greatest length.
PATTERNS: dict[str, tuple[str, int | None]] = {
    NAME: (NAME_RULE, 100),
    SHORT_NAME: (NAME_RULE.replace("100", "40"), 40),
    LABEL: ("up to 63 letters, digits, dots, dashes, underscores and slashes, starting with a letter or a digit", 63),
    FILE_MODE: ("three or four digits from 0 to 7, such as 644", None),
    HOST_HEADER: ("up to 255 ASCII characters, with no space", None),
}

_KINDS = {
    **dict.fromkeys(("string_type", "bytes_type"), "text"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("float_type", "float_parsing", "finite_number"), "a number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    **dict.fromkeys(("list_type", "tuple_type", "set_type", "frozen_set_type"), "a list"),
    **dict.fromkeys(("dict_type", "mapping_type", "model_type", "model_attributes_type"), "an object"),
    "dataclass_type": "an object",
    "none_required": "null",
}
_REASONS = {
    "missing": "it is required",
    "extra_forbidden": "there is no such field",
    "greater_than": "it must be more than {gt}",
    "greater_than_equal": "it must be at least {ge}",
    "less_than": "it must be less than {lt}",
    "less_than_equal": "it must be at most {le}",
    "string_too_short": "its length must be at least {min_length}",
    "string_too_long": "it must have at most {max_length} characters",
    "too_short": "the number of items must be at least {min_length}",
    "too_long": "the number of items must be at most {max_length}",
    "literal_error": "it must be {expected}",
    "enum": "it must be {expected}",
    "int_parsing_size": "the number is too large",
    "string_unicode": "it must be valid Unicode",
    "json_invalid": "it is not JSON: {error}",
    "value_error": "{error}",
}
# Pydantic adds the member of a union that it tried to an error's location.
_TYPE_NAME = re.compile(r"str|int|float|bool|none|constrained-\w+|[\w-]*\[.*|(?:[A-Z][a-z]+)+In", re.DOTALL)


class Problem(NamedTuple):
    """`field` is empty for the whole input. The only value that is ever repeated is a name, in the hint."""

    field: str
    reason: str
    hint: str | None
    error: Error

    def cause(self, whole: str) -> str:
        return f"{self.field or whole} is invalid: {self.reason}"


def first_problem(errors: Sequence[Error], *, skip: int = 0) -> Problem:
    """Explain the first invalid field. `skip` is the number of leading parts of a location that are not fields."""
    paths = [_path(each["loc"][skip:]) for each in errors[:20]]
    # A union has an error for each member, and the one that got furthest is what the sender meant.
    related = [(path, each) for path, each in zip(paths, errors, strict=False) if path[: len(paths[0])] == paths[0]]
    path, error = next(((path, each) for path, each in related if path != paths[0] or not _kind(each)), related[0])
    field = text.printable(".".join(path))
    if _kind(error):
        kinds = dict.fromkeys(kind for other, each in related if other == path and (kind := _kind(each)))
        return Problem(field, f"it must be {' or '.join(kinds)}", None, error)
    context = {name: _plain(value) for name, value in error.get("ctx", {}).items()}
    if error["type"] == "string_pattern_mismatch":
        rule, longest = PATTERNS.get(context["pattern"], ("another form", None))
        subject = "its name" if error["loc"][-1:] == ("[key]",) else "it"
        hint = suggest_name(error.get("input"), longest) if longest else None
        return Problem(field, f"{subject} must have {rule}", hint, error)
    return Problem(field, _REASONS.get(error["type"], "it cannot have that value").format_map(context), None, error)


def _kind(error: Error) -> str | None:
    return _KINDS.get(error["type"])


def _path(location: Sequence[object]) -> list[str]:
    parts = [str(each)[:80] for each in location]
    return [each for each in parts if not _TYPE_NAME.fullmatch(each)]


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
