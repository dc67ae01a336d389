"""Match file names against the glob patterns of `collect`."""

import fnmatch
import functools


def matches(pattern: str, name: str) -> bool:
    """Return whether `name` matches, or lies in a directory that does. `**` stands for any number of directories."""
    parts = name.removeprefix("/").split("/")
    if name.startswith("/") != pattern.startswith("/") or "\0" in name or {"", ".", ".."} & set(parts):
        return False

    def step(starts: set[int], wanted: str) -> set[int]:
        if wanted == "**":
            return set(range(min(starts, default=len(parts) + 1), len(parts) + 1))
        return {at + 1 for at in starts if at < len(parts) and fnmatch.fnmatchcase(parts[at], wanted)}

    return bool(functools.reduce(step, (part for part in pattern.split("/") if part not in ("", ".")), {0}))
