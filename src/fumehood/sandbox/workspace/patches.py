"""Makes a patch that `git apply` takes, within limits of size and time that hold whatever files a guest wrote."""

import base64
import difflib
import hashlib
import os
import re
import stat
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

_MAX_TEXT, _MAX_FILE, _MAX_PATCH, _MAX_SECONDS = 1 << 20, 12 << 20, 16 << 20, 10
# Matching lines can take the product of their counts.
_MAX_PAIRS = 4000 * 4000
_CONTEXT = 3
_PLAIN = 0o100644


class Blob(NamedTuple):
    """A file's mode and content. A link's content is its target."""

    mode: int
    file: BinaryIO


class _Loaded(NamedTuple):
    mode: int  # One of the three that git knows.
    data: bytes


class _Part(NamedTuple):
    header: str
    body: str
    needs_header: bool


def unified_diff(names: Sequence[str], old: Callable[[str], Blob | None], new: Callable[[str], Blob | None]) -> str:
    """Return a plain unified diff if that can say everything, and otherwise one with git's extended headers.

    A change that is too large to show is marked so that `git apply` refuses the patch, and does not apply a part of it.
    """
    parts: list[_Part] = []
    size, deadline = 0, time.monotonic() + _MAX_SECONDS
    for done, name in enumerate(names):
        if size > _MAX_PATCH or time.monotonic() > deadline:
            parts.append(_not_shown(name, "", f"{len(names) - done} more changes are not shown\n"))
            break
        for part in _file_diff(name, _load(old(name)), _load(new(name))):
            parts.append(part)
            size += len(part.header) + len(part.body)
    has_headers = any(part.needs_header for part in parts)
    return "".join(part.header * has_headers + part.body for part in parts)


def _load(blob: Blob | None) -> _Loaded | None:
    if blob is None:
        return None
    mode = stat.S_IFLNK if stat.S_ISLNK(blob.mode) else 0o100755 if blob.mode & stat.S_IXUSR else _PLAIN
    with blob.file:
        return _Loaded(mode, blob.file.read(_MAX_FILE + 1))


def _file_diff(name: str, old: _Loaded | None, new: _Loaded | None) -> Iterator[_Part]:
    if old and new and stat.S_IFMT(old.mode) != stat.S_IFMT(new.mode):
        yield from (*_file_diff(name, old, None), *_file_diff(name, None, new))
        return
    before, after = (side.data if side else b"" for side in (old, new))
    modes = _mode_lines(old, new)
    header = _first_line(name) + modes
    if max(len(before), len(after)) > _MAX_FILE:
        yield _not_shown(name, modes)
    elif before == after:
        if modes:
            yield _Part(header, "", True)
    elif (old_lines := _lines(before)) is None or (new_lines := _lines(after)) is None:
        yield _Part(header, f"index {_object_id(old)}..{_object_id(new)}\nGIT binary patch\n{_literal(after)}\n", True)
    else:
        first, second = (_quoted(f"{mark}/{name}") if side else "/dev/null" for mark, side in (("a", old), ("b", new)))
        is_plain = (not modes and old and old.mode != stat.S_IFLNK) or all(
            side.mode == _PLAIN for side in (old, new) if side
        )
        tab = "\t" * (" " in name)  # This marks the end of such a name.
        body = f"--- {first}{tab}\n+++ {second}{tab}\n{_hunks(old_lines, new_lines)}"
        yield _Part(header, body, not is_plain)


def _first_line(name: str) -> str:
    return f"diff --git {_quoted(f'a/{name}')} {_quoted(f'b/{name}')}\n"


def _mode_lines(old: _Loaded | None, new: _Loaded | None) -> str:
    if old and new:
        return f"old mode {old.mode:o}\nnew mode {new.mode:o}\n" if old.mode != new.mode else ""
    return f"deleted file mode {old.mode:o}\n" if old else f"new file mode {new.mode:o}\n" if new else ""


def _not_shown(name: str, modes: str, remark: str = "") -> _Part:
    body = f"index 0000001..0000002\nBinary files {_quoted(f'a/{name}')} and {_quoted(f'b/{name}')} differ\n"
    return _Part(_first_line(name) + modes, body + remark, True)


def _object_id(side: _Loaded | None) -> str:
    return hashlib.sha1(b"blob %d\0%s" % (len(side.data), side.data)).hexdigest() if side else "0" * 40


def _literal(data: bytes) -> str:
    """Encode a file as git does: deflated, in lines of base 85 that each start with a letter for their length."""
    packed, lengths = zlib.compress(data, 1), "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
    pieces = (packed[at : at + len(lengths)] for at in range(0, len(packed), len(lengths)))
    lines = (f"{lengths[len(piece) - 1]}{base64.b85encode(piece, pad=True).decode()}\n" for piece in pieces)
    return f"literal {len(data)}\n{''.join(lines)}"


def _hunks(before: list[str], after: list[str]) -> str:
    lines = (
        _one_hunk(before, after)
        if len(before) * len(after) > _MAX_PAIRS
        else list(difflib.unified_diff(before, after, n=_CONTEXT))[2:]
    )
    return "".join(line if line.endswith("\n") else f"{line}\n\\ No newline at end of file\n" for line in lines)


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


def _lines(data: bytes) -> list[str] | None:
    try:
        return re.findall(r"[^\n]*\n|[^\n]+", data.decode()) if len(data) <= _MAX_TEXT and b"\0" not in data else None
    except UnicodeDecodeError:
        return None


def _quoted(name: str) -> str:
    """Quote a name as git does, with each unusual byte in octal."""
    if name.isprintable() and not {'"', "\\"} & set(name):
        return name
    usual = set(range(32, 127)) - set(b'"\\')
    return '"' + "".join(chr(byte) if byte in usual else f"\\{byte:03o}" for byte in os.fsencode(name)) + '"'
