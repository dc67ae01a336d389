"""Decides which files a workspace leaves out, by git's rules."""

import posixpath
import re
import stat
from collections.abc import Sequence
from pathlib import Path

from pathspec import GitIgnoreSpec

from fumehood.agent_client.messages import FileStatus
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs import inputs

_FILES = (".gitignore", ".fumehoodignore")


class Ignore:
    """Reads the ignore files on the host only. The call's patterns win, and then the deepest directory's."""

    def __init__(self, top: Path, patterns: Sequence[str], files: Sequence[str] = _FILES) -> None:
        self._top, self._files = top, files
        self._from_call = _compile(patterns, "ignore")
        self._rules: dict[str, GitIgnoreSpec] = {}

    def read_rules(self, directory: str) -> None:
        for path in (self._top / directory / name for name in self._files):
            if path.is_file() and not path.is_symlink():
                with inputs.open_host_file(path) as file:
                    data = file.read()
                try:
                    lines = data.decode(text.marked_encoding(data) or "utf-8", "surrogateescape").splitlines()
                except UnicodeError as error:
                    raise InvalidInput(f"{path} is not valid text: {error}", "Save it as UTF-8.") from None
                rules = _compile([line for line in lines if _is_pattern(line)], str(path))
                self._rules[directory] = self._rules[directory] + rules if directory in self._rules else rules

    def keeps(self, name: str, status: FileStatus) -> bool:
        """Return whether to keep a name, given that its directory is kept."""
        path = f"{name}/" if stat.S_ISDIR(status.mode) else name
        is_ignored, directory = self._from_call.check_file(path).include, name
        while is_ignored is None and directory != "." and ".git" not in name.split("/"):  # git ignores none of its own.
            directory = posixpath.dirname(directory) or "."
            if directory in self._rules:
                is_ignored = self._rules[directory].check_file(path.removeprefix(f"{directory}/")).include
        return not is_ignored


def _is_pattern(line: str) -> bool:
    """Return whether a line is a valid pattern. git skips any other."""
    try:
        GitIgnoreSpec.from_lines([line])
    except (ValueError, re.error):
        return False
    return True


def _compile(lines: Sequence[str], where: str) -> GitIgnoreSpec:
    try:
        return GitIgnoreSpec.from_lines(lines)
    except (ValueError, re.error) as error:
        raise InvalidInput(f"{where} has a bad pattern: {error}", "Write it as in a .gitignore.") from None
