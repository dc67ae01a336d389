"""Terminal recordings, in asciicast v2. The host writes them, so a guest can add to one but cannot change it."""

import codecs
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fumehood.model import text
from fumehood.model.errors import LimitExceeded

MAX_BYTES, MAX_BYTES_IN_ALL, MAX_CASTS = 16 << 20, 128 << 20, 1000


class Cast:
    """It has what the terminal showed, and not the keys, among which would be passwords."""

    def __init__(self, file: BinaryIO, room: int) -> None:
        self._file, self._room, self._started = file, room, time.monotonic()
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def show(self, data: bytes) -> None:
        self._add("o", self._decoder.decode(data))

    def resize(self, rows: int, columns: int) -> None:
        self._add("r", f"{columns}x{rows}")

    def _add(self, kind: str, data: str) -> None:
        """Nothing is shown that is not recorded, so a full recording ends its terminal."""
        if self._file.tell() > self._room:
            raise LimitExceeded(f"this terminal's recording is over {text.format_size(self._room)}", "Open another.")
        self._file.write(json.dumps([round(time.monotonic() - self._started, 4), kind, data]).encode() + b"\n")


@contextmanager
def recorded(directory: Path, service: str, rows: int, columns: int) -> Iterator[Cast]:
    directory.mkdir(exist_ok=True)
    sizes = [path.stat().st_size for path in directory.iterdir()]
    if sum(sizes) >= MAX_BYTES_IN_ALL or len(sizes) >= MAX_CASTS:
        cause = f"a lab records at most {MAX_CASTS} terminals, of {text.format_size(MAX_BYTES_IN_ALL)} in all"
        raise LimitExceeded(cause, "Start another lab.")
    with (directory / f"{len(sizes) + 1:04}-{service}.cast").open("xb", buffering=0) as file:
        header = {"version": 2, "width": columns, "height": rows, "timestamp": int(time.time()), "title": service}
        file.write(json.dumps(header).encode() + b"\n")
        yield Cast(file, min(MAX_BYTES, MAX_BYTES_IN_ALL - sum(sizes)))
