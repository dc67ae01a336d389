"""How an option or a setting is declared.

Each is one field of a dataclass, made by `option`. The config file, the `FUMEHOOD_*` variables, the command's flags and
the HTTP schema read these declarations at run time. `tools/generate.py` writes the library's keyword types and the
manual's tables from them.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

from fumehood.model.checks import Check

# Which calls take a sandbox option. All of them go to `run`, `exec`, `Sandbox` and `Pool`, except that "live" options
# go to the last two alone. A server's pool is defined by the "machine" options, and a command may override the "call"s.
Scope = Literal["machine", "call", "sandbox", "live"]


class Flag(NamedTuple):
    """A command-line flag. `cli/` adds each `group` to the commands that need it.

    Without `names`, the flag is the field's name with dashes. Without a `metavar`, it takes no value.
    """

    group: str
    metavar: str | None = None
    names: tuple[str, ...] = ()


class Option(NamedTuple):
    check: Check
    doc: str
    flag: Flag | None = None
    default_text: str | None = None  # How to show the default, where its value would not be clear.
    accepts: str | None = None  # The type that the library takes, if it is wider than the field's.
    scope: Scope = "sandbox"
    in_config: bool = True  # False for what describes one call, so that no file or variable changes it unseen.
    in_http: bool = True


def option(default: Any, check: Check, doc: str, flag: Flag | None = None, **details: Any) -> Any:
    """Declare a field. A callable `default` is called to make each instance's value."""
    metadata = {"option": Option(check, doc, flag, **details)}
    if callable(default):
        return dataclasses.field(default_factory=default, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


@functools.cache
def declared(kind: type) -> dict[str, Option]:
    """Return the declarations of a configuration class, by name."""
    return {each.name: each.metadata["option"] for each in dataclasses.fields(kind) if each.metadata}


def default_text(kind: type, name: str) -> str:
    """Return a field's default as the help and the manual show it."""
    value = getattr(kind, name, None)
    if isinstance(value, float):
        value = f"{value:g}"
    return declared(kind)[name].default_text or ("off" if value is False else str(value or "none"))


def flag_names(kind: type, name: str) -> tuple[str, ...]:
    flag = declared(kind)[name].flag
    return (flag.names or (f"--{name.replace('_', '-')}",)) if flag else ()
