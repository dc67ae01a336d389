"""Finds the cases in a directory: each `NAME.in`, with `NAME.ans` or `NAME.out`."""

import os
import re
from pathlib import Path

from fumehood.model.errors import InvalidInput, NotFound
from fumehood.model.grading import Case

_EXPECTED = (".ans", ".out")


def cases_in(directory: Path, *, needs_expected: bool = True) -> list[Case]:
    """Search the subdirectories too. Numbers in names are in numerical order, so `2` comes before `10`."""
    if not directory.is_dir():
        raise NotFound(f"there is no directory {directory}", "Name one that has NAME.in and NAME.ans files.")
    found: dict[str, dict[str, Path]] = {}
    for parent, subdirectories, names in os.walk(directory, onerror=_raise, followlinks=True):
        subdirectories[:] = [name for name in subdirectories if not name.startswith(".")]
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            if (suffix := path.suffix.lower()) in (".in", *_EXPECTED):
                found.setdefault(path.relative_to(directory).with_suffix("").as_posix(), {})[suffix] = path
    cases = []
    for name in sorted(found, key=_natural):
        expected = next((found[name][suffix] for suffix in _EXPECTED if suffix in found[name]), None)
        if ".in" not in found[name]:
            raise InvalidInput(f"{expected} has no input", f"Add {name}.in, which may be empty.")
        if not expected and needs_expected:
            raise InvalidInput(f"{found[name]['.in']} has no expected output", f"Add {name}.ans, or use a checker.")
        cases.append(Case(found[name][".in"], expected, name=name))
    if not cases:
        raise InvalidInput(f"there are no cases in {directory}", "Each is NAME.in, with NAME.ans or NAME.out.")
    return cases


def _raise(error: OSError) -> None:
    raise InvalidInput(f"cannot read {error.filename}: {error.strerror}", "Some cases would be left out.")


def _natural(name: str) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]
