"""Parse a `HEALTHCHECK` instruction. Only a container of the Docker API runs the check."""

import json
import re
from contextlib import suppress
from typing import Any

from fumehood.images.configuration import is_argv
from fumehood.images.plans.syntax import Instruction

_DURATIONS = {
    "interval": "Interval",
    "timeout": "Timeout",
    "start-period": "StartPeriod",
    "start-interval": "StartInterval",
}
_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}
_PART = r"(\d{1,9}(?:\.\d{0,9})?|\.\d{1,9})(ns|us|ms|s|m|h)"


def parse(line: Instruction) -> dict[str, Any]:
    """Return the check in the form of an image's configuration."""
    kind, command = [*line.rest.split(None, 1), ""][:2]
    if kind.upper() == "NONE" and not command:
        return {"Test": ["NONE"]}
    if kind.upper() != "CMD" or not command:
        raise ValueError("it must be HEALTHCHECK NONE, or HEALTHCHECK CMD and a command")
    check: dict[str, Any] = {"Test": ["CMD-SHELL", command]}
    with suppress(ValueError, RecursionError):
        if is_argv(argv := json.loads(command)):
            check["Test"] = ["CMD", *argv]
    check |= {field: _duration(flag, line.flags[flag]) for flag, field in _DURATIONS.items() if flag in line.flags}
    if retries := line.flags.get("retries"):
        if not re.fullmatch(r"[0-9]{1,9}", retries):
            raise ValueError("--retries must be a whole number")
        check["Retries"] = int(retries)
    return check


def _duration(flag: str, value: str) -> int:
    if not re.fullmatch(f"0?|(?:{_PART}){{1,6}}", value):
        raise ValueError(f"--{flag} must be a duration, such as 30s or 1m30s")
    return round(sum(float(number) * _NANOSECONDS[unit] for number, unit in re.findall(_PART, value)))
