"""Swapping two names atomically, which Python's standard library cannot do."""

import functools
import os
import sys
from typing import Any

_RENAME_EXCHANGE = 2  # macOS calls it RENAME_SWAP, and gives it the same value.
_AT_FDCWD = -2 if sys.platform == "darwin" else -100


@functools.cache
def _function() -> Any:
    import ctypes

    library = ctypes.CDLL(None) if os.name == "posix" else None
    return getattr(library, "renameat2", None) or getattr(library, "renameatx_np", None)


def exchange(one: os.PathLike[str] | str, other: os.PathLike[str] | str, other_dir_fd: int | None = None) -> bool:
    """Swap two names, and return False if that failed or the file system cannot do it."""
    directory = _AT_FDCWD if other_dir_fd is None else other_dir_fd
    rename = _function()
    return bool(rename and rename(_AT_FDCWD, os.fsencode(one), directory, os.fsencode(other), _RENAME_EXCHANGE) == 0)
