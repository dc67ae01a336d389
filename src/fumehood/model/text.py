"""Parse text files, sizes and durations, and format text for messages."""

import codecs
import re
from collections.abc import Iterable
from typing import Any

from fumehood.model.errors import InvalidInput

MIB = 1 << 20

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_QUANTITY = r"\s*(\d+(?:\.\d*)?|\.\d+)\s*([a-z]*)\s*"
_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark declares. UTF-16 without one is recognized by its zeros."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){2}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){2}", data) else None


def decode(data: bytes, name: str) -> str:
    """Decode a text file, however it was saved, and give it Unix line endings."""
    try:
        return data.decode(marked_encoding(data) or "utf-8").replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInput(f"line {line} of {name} is not UTF-8", "Save the file as UTF-8.") from None


def parse_toml(content: str, name: str) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(content)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{name} is not TOML: {error}", 'Write each entry as name = "value".') from None


def parse_size(text: str, *, bare_unit: int = 1) -> int:
    """Return `512M`, `1.5GiB` or `64kb` in bytes, in powers of 1024. A bare number counts `bare_unit`s."""
    match = re.fullmatch(_QUANTITY, text.lower())
    if not match or not re.fullmatch(r"(|b|[kmgt](i?b?))", match[2]):
        raise ValueError("a size such as 512M or 2G")
    return int(float(match[1]) * (1024 ** "bkmgt".index(match[2][0]) if match[2] else bare_unit))


def parse_duration(text: str) -> float:
    """Return `90`, `500ms`, `2m` or `1h` in seconds."""
    match = re.fullmatch(_QUANTITY, text.lower())
    if not match or match[2] not in _SECONDS:
        raise ValueError("a time such as 30, 500ms or 2m")
    return float(match[1]) * _SECONDS[match[2]]


def format_size(size: int) -> str:
    for unit, name in ((1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")):
        if size >= unit:
            return f"{size / unit:.4g} {name}"
    return f"{size} bytes"


def format_count(count: int, singular: str, plural: str | None = None) -> str:
    """Return `1 file` or `2 files`."""
    return f"{count} {singular if count == 1 else plural or singular + 's'}"


def printable(text: str) -> str:
    """Replace the control characters in text from a guest, so that it cannot drive a terminal."""
    return "".join(char if char.isprintable() or char in "\n\t" else "\ufffd" for char in text.replace("\r", ""))


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a hint for someone who wrote `word` instead of one of `choices`."""
    import difflib

    names = sorted(choices)
    if close := difflib.get_close_matches(word, names, n=1, cutoff=0.7):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(names)}."
