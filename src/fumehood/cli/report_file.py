"""A batch's reports, with one line of JSON for each. The file is also the record of what is done."""

import json
import os
import sys
import time
from pathlib import Path
from typing import Self

from fumehood.model import encoding
from fumehood.model.errors import Conflict, InvalidInput

_START = b'{"id": '
_SYNC_INTERVAL = 1.0


class ReportFile:
    def __init__(self, path: Path) -> None:
        self._path, self._synced_at = path, 0.0
        self._done: dict[str, tuple[str, str]] = {}  # The digest and the verdict of each earlier report, by its id.

    def __enter__(self) -> Self:
        self._file = self._path.open("a+b")
        try:
            self._lock()
            self._load()
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._file:
            os.fsync(self._file.fileno())

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise Conflict(f"another command is writing {self._path}", "Wait for it to end.") from None

    def _load(self) -> None:
        self._file.seek(0)
        end = 0
        for number, line in enumerate(self._file, 1):
            torn = line.rstrip(b"\0")  # A power cut can leave zeros.
            if not line.endswith(b"\n") and torn[: len(_START)] == _START[: len(torn)]:
                self._file.truncate(end)  # Its submission is judged again.
                break
            try:
                report = json.loads(line)
                self._done[str(report["id"])] = report["digest"], sys.intern(report["verdict"])
            except (ValueError, LookupError, TypeError, RecursionError):
                if line.strip():
                    hint = "Remove that line, or give --output another name."
                    raise InvalidInput(f"line {number} of {self._path} is not a report", hint) from None
            end += len(line)

    def verdict_of(self, id: str | int, digest: str) -> str | None:
        """Return the verdict that an earlier command gave this submission, if there is one."""
        earlier, verdict = self._done.get(str(id), (digest, None))
        if earlier != digest:
            cause = f"submission {id!r:.80}, or a flag, has changed since its report in {self._path} was written"
            raise Conflict(cause, "Remove that report to judge it again, or give --output another name.")
        return verdict

    def add(self, id: str | int, digest: str, report: encoding.Fields) -> None:
        self._file.write(encoding.dumps({"id": id, **report, "digest": digest}).encode() + b"\n")
        self._file.flush()
        if time.monotonic() - self._synced_at > _SYNC_INTERVAL:
            os.fsync(self._file.fileno())
            self._synced_at = time.monotonic()
