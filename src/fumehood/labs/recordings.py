"""Terminal recordings in asciicast v2. The host writes them, so a guest can append to one but cannot alter it."""

import codecs
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fumehood.model import text
from fumehood.model.errors import LimitExceeded

MAX_BYTES, MAX_TOTAL_BYTES, MAX_RECORDINGS = 16 << 20, 128 << 20, 1000


class Recording:
    """A recording of a terminal's output. Keystrokes are not recorded, because they would include passwords."""

    def __init__(self, file: BinaryIO, max_bytes: int) -> None:
        self._file, self._max_bytes, self._started = file, max_bytes, time.monotonic()
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def write(self, data: bytes) -> None:
        self._add("o", self._decoder.decode(data))

    def resize(self, rows: int, columns: int) -> None:
        self._add("r", f"{columns}x{rows}")

    def _add(self, kind: str, data: str) -> None:
        """Append an event. A full recording ends the terminal, so that nothing is shown without being recorded."""
        if self._file.tell() > self._max_bytes:
            raise LimitExceeded(f"the recording is over {text.format_size(self._max_bytes)}", "Open another terminal.")
        self._file.write(json.dumps([round(time.monotonic() - self._started, 4), kind, data]).encode() + b"\n")


@contextmanager
def record(directory: Path, service: str, rows: int, columns: int) -> Iterator[Recording]:
    directory.mkdir(exist_ok=True)
    sizes = [path.stat().st_size for path in directory.iterdir()]
    if sum(sizes) >= MAX_TOTAL_BYTES or len(sizes) >= MAX_RECORDINGS:
        cause = f"a lab records at most {MAX_RECORDINGS} terminals, of {text.format_size(MAX_TOTAL_BYTES)} in all"
        raise LimitExceeded(cause, "Start another lab.")
    with (directory / f"{len(sizes) + 1:04}-{service}.cast").open("xb", buffering=0) as file:
        header = {"version": 2, "width": columns, "height": rows, "timestamp": int(time.time()), "title": service}
        file.write(json.dumps(header).encode() + b"\n")
        yield Recording(file, min(MAX_BYTES, MAX_TOTAL_BYTES - sum(sizes)))
