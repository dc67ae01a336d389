"""Checks for values that users write, whether in a call, a flag, a variable or a file.

A check returns the value in its canonical form. It raises `ValueError` with a description of what it accepts, which
`checked` turns into an error that names the option.
"""

import math
import os
import posixpath
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any, get_args

from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.model.policy import Network
from fumehood.model.result import Isolation
from fumehood.model.text import MIB
from fumehood.model.values import Mount, Volume

MAX_MOUNTS = 16

Check = Callable[[Any], Any]


def check_names(given: Iterable[str], arguments: Any) -> None:
    for name in set(given) - arguments.__optional_keys__:
        raise InvalidInput(f"there is no option named {name!r}", text.suggest(name, arguments.__optional_keys__))


def checked(name: str, check: Check, value: object, where: str = "") -> Any:
    """Return `value` in its canonical form, or raise `InvalidInput` with the name of the option."""
    try:
        return check(value)
    except InvalidInput:  # The message is complete, and must not repeat the value, which may be a secret.
        raise
    except ValueError as error:
        raise InvalidInput(f"{name}{where} cannot be {value!r:.80}", f"It must be {error}.") from None


def string(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("text that is not empty")
    return value.strip()


def boolean(value: object) -> bool:
    spelling = str(value).strip().lower()
    if spelling not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError("true or false")
    return spelling in ("1", "true", "yes", "on")


def seconds(value: object) -> float:
    if isinstance(value, str):
        value = text.parse_duration(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError("a number of seconds above 0")
    return float(value)


def optional_seconds(name: str, value: object) -> float | None:
    return None if value is None else float(checked(name, seconds, value))


def integer(low: int, high: int) -> Check:
    def check(value: object) -> int:
        if isinstance(value, str) and value.strip().isdecimal():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
            raise ValueError(f"a whole number from {low} to {high}")
        return value

    return check


port = integer(1, 65535)


def listening_address(value: object) -> str:
    with suppress(ValueError):
        return "127.0.0.1" if value == "localhost" else str(ip_address(string(value).strip("[]")))
    raise ValueError('an address of this host, such as "127.0.0.1", or "0.0.0.0" for all')


def size(low: int, high: int, unit: int = 1) -> Check:
    def check(value: object) -> int:
        if isinstance(value, str):
            value = math.ceil(text.parse_size(value, bare_unit=unit) / unit)
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value * unit <= high:
            name = "MiB" if unit == MIB else "bytes"
            raise ValueError(f"a whole number of {name}, from {text.format_size(low)} to {text.format_size(high)}")
        return value

    return check


def isolation(value: object) -> tuple[str, ...]:
    kinds = [kind.strip() for kind in value.split(",")] if isinstance(value, str) else value
    if not isinstance(kinds, list | tuple) or not kinds or any(kind not in get_args(Isolation) for kind in kinds):
        raise ValueError("one or more of " + ", ".join(get_args(Isolation)))
    return tuple(kinds)


def user(value: object) -> str:
    parts = str(value).split(":") if isinstance(value, str | int) and not isinstance(value, bool) else []
    if not 1 <= len(parts) <= 2 or not all(
        re.fullmatch(r"\w[\w.$-]*", part, re.ASCII) and not (part.isdecimal() and int(part) >= 2**32 - 1)
        for part in parts
    ):
        raise ValueError("USER or USER:GROUP, each a name or a number")
    return str(value)


def env(value: object) -> dict[str, str]:
    # These errors never show a value, which may be a secret.
    if not isinstance(value, Mapping):
        raise InvalidInput(f"env cannot be a {type(value).__name__}", "It must map names to values.")
    for name, content in value.items():
        if not isinstance(name, str) or not name or "=" in name or "\0" in name:
            raise InvalidInput(f"{name!r:.80} cannot name a variable", "A name is text with no '=' and no NUL.")
        if not isinstance(content, str) or "\0" in content:
            raise InvalidInput(f"the variable {name} has an impossible value", "A value is a str with no NUL.")
    return dict(value)


def host_path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise ValueError("a path on the host")
    return Path(os.path.abspath(os.fsdecode(value)))


def patterns(value: object) -> tuple[str, ...]:
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple) or not all(isinstance(each, str) for each in listed):
        raise ValueError('a list of patterns, such as ["*.log"]')
    return tuple(listed)


def mounts(value: object) -> tuple[Mount, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(each, Mount) for each in value):
        raise ValueError("a list of Mount(source, target)")
    if len(value) > MAX_MOUNTS:
        raise ValueError(f"a list of at most {MAX_MOUNTS}")
    valid: list[Mount] = []
    for each in value:
        target = os.fspath(each.target) if isinstance(each.target, os.PathLike) else each.target
        if not isinstance(target, str) or not target.startswith("/") or "\0" in target:
            raise ValueError("a list whose targets are absolute paths")
        target = posixpath.normpath("/" + target.lstrip("/"))
        if target.split("/")[1] in ("", "dev", "proc", "sys"):
            raise ValueError("a list with no target at /, or in /dev, /proc or /sys")
        if any(posixpath.commonpath([target, other.target]) in (target, other.target) for other in valid):
            raise ValueError("a list in which no target is inside another")
        if isinstance(each.source, Volume):
            if any(other.source == each.source for other in valid):
                raise ValueError("a list that has each volume once")
        elif not each.read_only:
            hint = "To write, use a Volume, or a workspace and its apply()."
            raise InvalidInput(f"the host's {each.source} can be mounted only read-only", hint)
        source = each.source if isinstance(each.source, Volume) else host_path(each.source)
        valid.append(Mount(source, target, bool(each.read_only)))
    return tuple(valid)


def network(value: object) -> Network:
    if not isinstance(value, Network):  # The error does not show the value, which may hold a secret.
        raise InvalidInput(f"network cannot be a {type(value).__name__}", 'Give Network(allow=["example.com"]).')
    return value


def on_expiry(value: object) -> object:
    if value not in ("close", "pause"):
        raise ValueError('"close" or "pause"')
    return value


cpus = integer(1, 32)
memory_mib = size(128 * MIB, 1 << 40, MIB)
disk_mib = size(16 * MIB, 1 << 40, MIB)
process_count = integer(1, 1 << 22)
byte_count = size(0, 1 << 40)
file_count = integer(0, 1 << 30)


def limit(name: str, given: object, default: int) -> int:
    """Check a call's own `max_bytes` or `max_files`, and fall back on `default` if it has none."""
    return default if given is None else int(checked(name, byte_count if name == "max_bytes" else file_count, given))


def config_path(value: object, start: Path = Path()) -> Path:
    """Accept a path. A relative one starts at `start`, which is the directory of the file that has it."""
    return Path(os.path.abspath(start / os.path.expanduser(string(value))))


def config_paths(value: object, start: Path = Path()) -> tuple[Path, ...]:
    listed = value.split(",") if isinstance(value, str) else value
    if not isinstance(listed, list):
        raise ValueError('a list of directories, such as ["/srv/projects"]')
    return tuple(config_path(each, start) for each in listed)


def string_list(value: object) -> tuple[str, ...]:
    """Accept a list, or text with commas or spaces between its items."""
    listed = value.replace(",", " ").split() if isinstance(value, str) else value
    with suppress(ValueError):
        if isinstance(listed, list):
            return tuple(string(each).lower() for each in listed)
    raise ValueError('a list, such as ["registry.example.com:5000"]')


def allow_rules(value: object) -> tuple[str, ...]:
    return tuple(Network(string_list(value)).allow)
