"""The options of a sandbox, and the check that each must pass wherever it was written."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, TypedDict, get_args

from fumehood import text
from fumehood.errors import InvalidInput
from fumehood.result import Isolation, Output

MIB = 1 << 20

Source = str | bytes | os.PathLike[str]
Command = str | Sequence[str | os.PathLike[str]]
Stdin = bytes | str | IO[bytes] | IO[str]
Files = Mapping[str, bytes | str | os.PathLike[str]]
OnOutput = Callable[[Output], object]
Check = Callable[[Any], Any]


class SandboxArguments(TypedDict, total=False):
    """`Options` as keyword arguments. One that is missing or None comes from the settings."""

    backend: str | None
    isolation: Isolation | Sequence[Isolation] | None
    image: str | None
    cpus: int | None
    memory_mib: int | None
    disk_mib: int | None
    max_processes: int | None
    fuel: int | None
    max_output_bytes: int | None
    max_collect_bytes: int | None
    max_collect_files: int | None
    env: Mapping[str, str] | None
    user: str | int | None
    cold: bool | None


class RunArguments(SandboxArguments, total=False):
    """The keyword arguments of `run` and `exec`. A `timeout` of None means that there is none."""

    stdin: Stdin | None
    files: Files | None
    collect: str | Sequence[str] | None
    cwd: str | None
    timeout: float | None
    on_output: OnOutput | None


@dataclass(frozen=True, kw_only=True)
class Options:
    backend: str = "auto"
    isolation: tuple[Isolation, ...] = get_args(Isolation)
    image: str | None = None
    cpus: int = 1
    memory_mib: int = 256
    disk_mib: int = 1024
    max_processes: int = 512
    fuel: int | None = None
    max_output_bytes: int = 10 * MIB
    max_collect_bytes: int = 100 * MIB
    max_collect_files: int = 10_000
    env: Mapping[str, str] = field(default_factory=dict)
    user: str | None = None
    cold: bool = False


def checked(name: str, check: Check, value: object, where: str = "") -> Any:
    """`value` in its canonical form. A check raises ValueError with a description of what it accepts."""
    try:
        return check(value)
    except ValueError as error:
        raise InvalidInput(f"{name}{where} cannot be {value!r:.80}", f"It must be {error}.") from None


def word(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("text that is not empty")
    return value.strip()


def switch(value: object) -> bool:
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


def _count(low: int, high: int) -> Check:
    def check(value: object) -> int:
        if isinstance(value, str) and value.strip().isdecimal():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
            raise ValueError(f"a whole number from {low} to {high}")
        return value

    return check


def _size(low: int, high: int, unit: int = 1) -> Check:
    def check(value: object) -> int:
        if isinstance(value, str):
            value = math.ceil(text.parse_size(value, bare_unit=unit) / unit)
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value * unit <= high:
            name = "MiB" if unit == MIB else "bytes"
            raise ValueError(f"a whole number of {name}, from {text.format_size(low)} to {text.format_size(high)}")
        return value

    return check


def _isolation(value: object) -> tuple[str, ...]:
    kinds = [kind.strip() for kind in value.split(",")] if isinstance(value, str) else value
    if not isinstance(kinds, list | tuple) or not kinds or any(kind not in get_args(Isolation) for kind in kinds):
        raise ValueError("one or more of " + ", ".join(get_args(Isolation)))
    return tuple(kinds)


def _user(value: object) -> str:
    parts = str(value).split(":") if isinstance(value, str | int) and not isinstance(value, bool) else []
    if not 1 <= len(parts) <= 2 or not all(
        re.fullmatch(r"\w[\w.$-]*", part, re.ASCII) and not (part.isdecimal() and int(part) >= 2**32 - 1)
        for part in parts
    ):
        raise ValueError("USER or USER:GROUP, each a name or a number")
    return str(value)


def _env(value: object) -> dict[str, str]:
    # Raises its own errors, so that none repeats a value, which may be a secret.
    if not isinstance(value, Mapping):
        raise InvalidInput(f"env cannot be a {type(value).__name__}", "It must map names to values.")
    for name, content in value.items():
        if not isinstance(name, str) or not name or "=" in name or "\0" in name:
            raise InvalidInput(f"{name!r:.80} cannot name a variable", "A name is text with no '=' and no NUL.")
        if not isinstance(content, str) or "\0" in content:
            raise InvalidInput(f"the variable {name} has an impossible value", "A value is a str with no NUL.")
    return dict(value)


CHECKS: dict[str, Check] = {
    "backend": word,
    "isolation": _isolation,
    "image": word,
    "cpus": _count(1, 32),
    "memory_mib": _size(128 * MIB, 1 << 40, MIB),
    "disk_mib": _size(16 * MIB, 1 << 40, MIB),
    "max_processes": _count(1, 1 << 22),
    "fuel": _count(1, (1 << 63) - 1),
    "max_output_bytes": _size(0, 1 << 40),
    "max_collect_bytes": _size(0, 1 << 40),
    "max_collect_files": _count(0, 1 << 30),
    "env": _env,
    "user": _user,
    "cold": switch,
}
