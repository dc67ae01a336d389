"""Which paths a synced workspace takes.

The sandbox can change the host's ignore files, and must not get a `.env` that way. So the rules from the start always
hold, and an ignore file that appears or changes later can only leave more out.
"""

import re

from pathspec import GitIgnoreSpec

from fumehood.agent_client.messages import FileStatus
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs.trees import is_git
from fumehood.sandbox.workspace import ignore
from fumehood.sandbox.workspace.baseline import Baseline

MAX_FILE_BYTES = 64 << 10
# A pattern with more wildcards can take very long to match, and the sandbox may have written it.
_MAX_WILDCARDS, _MAX_PATTERNS = 2, 20_000


class Rules:
    def __init__(self, baseline: Baseline) -> None:
        self._baseline = baseline
        self._later: dict[str, dict[tuple[str, ...], GitIgnoreSpec]] = {}  # Every version, by directory.
        self.conflict_copies: set[str] = set()  # These go to the host whatever the rules say.
        self._room = _MAX_PATTERNS

    def add_file(self, name: str, data: bytes) -> None:
        try:
            lines = tuple(each for each in ignore.patterns_in(data, name) if _is_cheap(each))
        except InvalidInput:  # It may be half written.
            return
        versions = self._later.setdefault(name.rpartition("/")[0] or ".", {})
        if lines not in versions and len(lines) <= self._room:
            versions[lines] = GitIgnoreSpec.from_lines(lines)
            self._room -= len(lines) + 1

    def keeps(self, name: str, status: FileStatus) -> bool:
        """Return whether to sync a name, given that its directory is synced."""
        if name in self._baseline.synced or name in self.conflict_copies:
            return True
        if is_git(name) or not self._baseline.keeps(name, status):
            return False
        for directory, path in ignore.relative_paths(name, status) if self._later else ():
            if any(each.match_file(path) for each in self._later.get(directory, {}).values()):
                return self._baseline.is_tracked(name)
        return True


def is_ignore_file(name: str) -> bool:
    return name.rpartition("/")[2] in ignore.FILES


def _is_cheap(pattern: str) -> bool:
    return len(re.findall(r"\*+", pattern)) <= _MAX_WILDCARDS
