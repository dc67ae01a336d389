"""Which paths a synced workspace takes.

The sandbox can change the host's ignore files, and must not get a `.env` that way. So the rules from the start always
hold, and later ones can only leave more out. A file of the host that a later rule has left out stays out, until the
person changes an ignore file.
"""

import re
from collections.abc import Iterable

from pathspec import GitIgnoreSpec

from fumehood._util import progress
from fumehood.agent_client.messages import FileStatus
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs.trees import is_git
from fumehood.sandbox.workspace import ignore
from fumehood.sandbox.workspace.baseline import Baseline

# These limit what the sandbox writes, since a pattern with more wildcards can take very long to match.
MAX_BYTES = 64 << 10
_MAX_WILDCARDS, _MAX_PATTERNS = 2, 2000


class Rules:
    """Each table has ignore files by their paths. `in_guest` has only those that differ from the host's."""

    def __init__(self, baseline: Baseline) -> None:
        self._baseline = baseline
        self.on_host: dict[str, GitIgnoreSpec] = {}
        self.in_guest: dict[str, GitIgnoreSpec] = {}
        self._lines: dict[str, list[str]] = {}  # What `on_host` was made from.
        self._from_sandbox: dict[str, int] = {}  # The number of patterns in each file that it wrote.
        self.conflict_copies: set[str] = set()  # These go to the host whatever the rules say.
        self.has_changed = False  # Whether a rule may have gone, so that both sides must be listed again.

    def set_on_host(self, name: str, data: bytes, *, is_from_sandbox: bool) -> None:
        lines = self._patterns(name, data, is_from_sandbox=is_from_sandbox)
        if lines != self._lines.get(name):
            if name in self._lines:
                self.has_changed = True
                if not is_from_sandbox:
                    self._baseline.held_back.clear()
            self._lines[name], self.on_host[name] = lines, GitIgnoreSpec.from_lines(lines)

    def set_in_guest(self, name: str, data: bytes) -> None:
        self.has_changed |= name in self.in_guest
        self.in_guest[name] = GitIgnoreSpec.from_lines(self._patterns(name, data, is_from_sandbox=True))

    def drop(self, table: dict[str, GitIgnoreSpec], names: Iterable[str]) -> None:
        for name in [name for name in names if name in table]:
            del table[name]
            self.has_changed = True
            if name not in self.on_host:
                self._lines.pop(name, None)
                if name not in self.in_guest:
                    self._from_sandbox.pop(name, None)

    def _patterns(self, name: str, data: bytes, *, is_from_sandbox: bool) -> list[str]:
        self._from_sandbox.pop(name, None)
        room = _MAX_PATTERNS - sum(self._from_sandbox.values())
        if is_from_sandbox and (len(data) > MAX_BYTES or data.count(b"\n") >= room):
            progress.log.warning("The sandbox's version of %r has too many patterns, so it does not apply.", name)
            return []
        try:
            lines = ignore.patterns_in(data, name)
        except InvalidInput:  # It may be half written.
            return []
        if not is_from_sandbox:
            return lines
        self._from_sandbox[name] = len(lines) + 1
        return [each for each in lines[:room] if len(re.findall(r"\*+", each)) <= _MAX_WILDCARDS]

    def note_repository(self, name: str) -> None:
        """Remember a `.git` that the sandbox has made."""
        parent, _, last = name.rpartition("/")
        if last == ".git" and (parent or ".") not in self._baseline.repositories:
            self._baseline.new_repository = name

    def keeps(self, name: str, status: FileStatus, *, is_on_host: bool) -> bool:
        """Return whether to start syncing a name, given that its directory is synced."""
        if name in self.conflict_copies:
            return True
        if is_git(name):
            if not is_on_host:
                self.note_repository(name)
            return False
        if not self._baseline.keeps(name, status):
            return False
        if not self._baseline.has_ignore_files:
            return True
        tables = ([self.on_host], [self.in_guest, self.on_host])[: 1 + bool(self.in_guest)]
        if self._baseline.is_tracked(name) or not any(ignore.matches(each, name, status) for each in tables):
            return True
        if is_on_host:
            self._baseline.held_back.add(name)
        return False


def is_ignore_file(name: str) -> bool:
    return name.rpartition("/")[2] in ignore.FILES
