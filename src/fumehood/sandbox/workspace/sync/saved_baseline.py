"""A baseline on disk, so that a later process can go on syncing a server's sandbox where the last one stopped.

The file has a line of JSON for each path, and later lines replace earlier ones. If the last lines are lost, both sides
already agree on those paths, so the merge finds nothing to do.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

from fumehood.agent_client.messages import FileStatus
from fumehood.sandbox.workspace.baseline import Baseline, Content
from fumehood.sandbox.workspace.history import History, locations

_NAME = "baseline.jsonl"


class SavedBaseline:
    def __init__(self, history: History, baseline: Baseline) -> None:
        self._baseline, self._path = baseline, history.path / _NAME

    def __enter__(self) -> Self:
        baseline = self._baseline
        header = {
            "target": baseline.target,
            "preexisting": baseline.preexisting,
            "repositories": {name: each.known for name, each in baseline.repositories.items()},
            "patterns": baseline.first_patterns,
        }
        with (new := self._path.with_suffix(".new")).open("w") as file:
            file.writelines([json.dumps(header) + "\n", *map(self._line, self._baseline.synced)])
        self._file = new.replace(self._path).open("a")
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _line(self, name: str) -> str:
        content = self._baseline.synced.get(name)
        sides = (each.get(name) for each in (self._baseline.host_seen, self._baseline.seen))
        return json.dumps([name, content, *(seen[0] if seen and seen[1] == content else None for seen in sides)]) + "\n"

    def update(self, names: Iterable[str]) -> None:
        self._file.writelines(map(self._line, names))
        self._file.flush()


def load(home: Path, sandbox: str, baseline: Baseline) -> bool:
    """Fill a new baseline with what was saved for a sandbox, and return whether there was anything."""
    if not (saved := [path for each in locations(home, baseline.source) if (path := each / sandbox / _NAME).exists()]):
        return False
    first, *lines = saved[0].read_bytes().splitlines()
    header = json.loads(first)
    baseline.keep_rules(header["patterns"], set())
    baseline.resume(header["target"], header["repositories"])
    baseline.preexisting = {name: FileStatus(*fields) for name, fields in header["preexisting"].items()}
    for line in lines:
        with suppress(ValueError):  # The process may have been killed in the middle of its last line.
            name, fields, *statuses = json.loads(line)
            for table in (baseline.synced, baseline.host_seen, baseline.seen):
                table.pop(name, None)
            if fields:
                baseline.synced[name] = content = Content(*fields)
                for table, status in zip((baseline.host_seen, baseline.seen), statuses, strict=True):
                    table[name] = FileStatus(*status or (0, 0, 0)), content
    return True
