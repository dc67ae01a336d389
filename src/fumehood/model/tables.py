"""Validate the tables that users write, such as a capability's manifest and `lab.toml`.

A dataclass declares each field once, as `Annotated[TYPE, CHECK]`. msgspec does not fit here, because values are
lenient (`"256M"`, `"1h"`) and an error for an unknown field suggests the right one.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from fumehood.model import checks, text
from fumehood.model.checks import Check
from fumehood.model.errors import InvalidInput


def checks_of(table: type) -> dict[str, Check]:
    return {name: annotation.__metadata__[0] for name, annotation in table.__annotations__.items()}


def check_table(
    prefix: str,
    value: object,
    fields: Mapping[str, Check],
    required: Iterable[str] = (),
    suggest: Callable[[str, Iterable[str]], str] = text.suggest,
) -> dict[str, Any]:
    """Return the checked fields, without those that are None. Errors name a field as `prefix` plus its name."""
    if not isinstance(value, Mapping):
        raise ValueError(f"a table with any of {', '.join(fields)}")
    for name in (str(name) for name in value if name not in fields):
        raise InvalidInput(f"there is no field {prefix + name!r:.80}", suggest(name[:80], fields))
    table = {name: check_field(prefix + name, fields[name], each) for name, each in value.items() if each is not None}
    for name in (name for name in required if name not in table):
        raise InvalidInput(f"the field {prefix + name!r} is missing", f"Add {name} = ...")
    return table


def check_field(name: str, check: Check, value: object) -> Any:
    """Return the checked value. Add the field's name to an error that does not already have it."""
    try:
        return checks.checked(name, check, value)
    except InvalidInput as error:
        raise InvalidInput(error.cause if name in error.cause else f"in {name}, {error.cause}", error.hint) from None


def matching(pattern: str, description: str) -> Check:
    def check(value: object) -> str:
        if not isinstance(value, str) or not re.fullmatch(pattern, value):
            raise ValueError(description)
        return value

    return check


def short_text(max_length: int) -> Check:
    return matching(rf"(?s).{{0,{max_length}}}", f"text of at most {max_length} characters")
