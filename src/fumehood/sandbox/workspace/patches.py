"""Makes a unified diff, within limits of size and time that hold whatever files a guest wrote."""

import difflib
import json
import re
import time
from collections.abc import Callable, Sequence
from typing import BinaryIO

_MAX_TEXT, _MAX_PATCH, _MAX_SECONDS = 1 << 20, 16 << 20, 10
# Matching lines can take the product of their counts.
_MAX_PAIRS = 4000 * 4000
_CONTEXT = 3

# An open file, a link's target, or nothing.
Side = BinaryIO | str | None


def unified_diff(names: Sequence[str], old: Callable[[str], Side], new: Callable[[str], Side]) -> str:
    parts: list[str] = []
    size, deadline = 0, time.monotonic() + _MAX_SECONDS
    for name in names:
        if size > _MAX_PATCH or time.monotonic() > deadline:
            return "".join([*parts, f"{len(names) - len(parts)} more changes are not shown\n"])
        parts.append(_file_diff(name, old(name), new(name)))
        size += len(parts[-1])
    return "".join(parts)


def _file_diff(name: str, old: Side, new: Side) -> str:
    before, after = _lines(old), _lines(new)
    first, second = (
        "/dev/null" if side is None else _quoted(f"{mark}/{name}") for mark, side in (("a", old), ("b", new))
    )
    if before is None or after is None:
        return f"Binary or large files {first} and {second} differ\n"
    if before == after:
        return ""
    lines = (
        _one_hunk(before, after)
        if len(before) * len(after) > _MAX_PAIRS
        else list(difflib.unified_diff(before, after, n=_CONTEXT))[2:]
    )
    ended = (line if line.endswith("\n") else f"{line}\n\\ No newline at end of file\n" for line in lines)
    return f"--- {first}\n+++ {second}\n{''.join(ended)}"


def _one_hunk(before: list[str], after: list[str]) -> list[str]:
    """Show everything from the first difference to the last as replaced."""
    head = _common_prefix_length(before, after)
    tail = _common_prefix_length(before[head:][::-1], after[head:][::-1])
    above, below = before[max(0, head - _CONTEXT) : head], before[len(before) - tail :][:_CONTEXT]
    old, new = (side[head : len(side) - tail] for side in (before, after))
    start, same = head - len(above) + 1, len(above) + len(below)
    marked = [mark + line for mark, lines in ((" ", above), ("-", old), ("+", new), (" ", below)) for line in lines]
    return [f"@@ -{start},{len(old) + same} +{start},{len(new) + same} @@\n", *marked]


def _common_prefix_length(one: list[str], other: list[str]) -> int:
    differing = (at for at, pair in enumerate(zip(one, other, strict=False)) if pair[0] != pair[1])
    return next(differing, min(len(one), len(other)))


def _lines(side: Side) -> list[str] | None:
    if side is None or isinstance(side, str):
        return [f"(a link to {_quoted(side)})\n"] if side else []
    with side:
        data = side.read(_MAX_TEXT + 1)
    try:
        return re.findall(r"[^\n]*\n|[^\n]+", data.decode()) if len(data) <= _MAX_TEXT and b"\0" not in data else None
    except UnicodeDecodeError:
        return None


def _quoted(name: str) -> str:
    return name if name.isprintable() else json.dumps(name)
