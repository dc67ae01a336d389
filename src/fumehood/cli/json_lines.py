"""Reads a file with one JSON object on each line, however it was saved, and whatever its length."""

import io
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs import inputs

_MAX_LINE = 256 << 20
_HINT = 'Write one object on each line, such as {"code": "print(3)"}.'


def read(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each object with the number of its line. Empty lines are skipped."""
    with inputs.open_host_file(path) as file:
        if not file.seekable():
            raise InvalidInput(f"{path} is not a regular file", "It is read more than once, so save it to one.")
        encoding = text.marked_encoding(file.read(4)) or "utf-8"
        file.seek(0)
        lines = io.TextIOWrapper(file, encoding)
        for number in itertools.count(1):
            try:
                if not (line := lines.readline(_MAX_LINE)):
                    return
            except UnicodeError:
                raise InvalidInput(f"{path} is not UTF-8 after line {number - 1}", "Save it as UTF-8.") from None
            if len(line) == _MAX_LINE:
                cause = f"line {number} of {path} is longer than {text.format_size(_MAX_LINE)}"
                raise InvalidInput(cause, "Keep large data in files of its own.")
            if line := line.removeprefix("\ufeff").strip():  # Files that were joined each bring their own mark.
                yield number, _parse(line, f"line {number} of {path}")


def _parse(line: str, where: str) -> dict[str, Any]:
    try:
        parsed = json.loads(line)
    except (ValueError, RecursionError) as error:
        reason = f"{error.msg} at column {error.colno}" if isinstance(error, json.JSONDecodeError) else error
        raise InvalidInput(f"{where} is not JSON: {reason}", _HINT) from None
    if not isinstance(parsed, dict):
        raise InvalidInput(f"{where} is not an object", _HINT)
    return parsed
