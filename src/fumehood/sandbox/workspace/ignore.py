"""Decides which files a workspace leaves out, by git's rules."""

import posixpath
import re
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from pathspec import GitIgnoreSpec

from fumehood.agent_client.messages import FileStatus
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs import inputs

_GITIGNORE = ".gitignore"
FILES = (_GITIGNORE, ".fumehoodignore")

Rules = dict[str, GitIgnoreSpec]  # By directory.


class Ignore:
    """Reads the ignore files on the host only. The call's patterns win, and then the deepest directory's.

    As in git, a `.gitignore` does not apply to a file that is tracked. The other rules do.
    """

    def __init__(self, top: Path, patterns: Sequence[str], files: Sequence[str] = FILES) -> None:
        self._top, self._files = top, files
        self._from_call = _compile(patterns, "ignore")
        self._rules: Rules = {}
        self._rules_for_tracked: Rules = {}
        self.patterns: dict[str, list[str]] = {}  # By the path of each ignore file that has been read.
        self.tracked: set[str] = set()
        self._only_tracked: set[str] = set()  # Ignored directories that are kept for the tracked files in them.

    def read_rules(self, directory: str, excludes: Sequence[Path] = ()) -> None:
        """Read a directory's ignore files. `excludes` are git's other files of patterns, which come before them."""
        own = [path for name in self._files if not (path := self._top / directory / name).is_symlink()]
        for path in filter(Path.is_file, (*excludes, *own)):
            with inputs.open_host_file(path) as file:
                rules = _compile(lines := patterns_in(file.read(), str(path)), str(path))
            if path in own:
                self.patterns[posixpath.normpath(f"{directory}/{path.name}")] = lines
            is_from_git = path.name == _GITIGNORE or path not in own
            for table in (self._rules,) if is_from_git else (self._rules, self._rules_for_tracked):
                table[directory] = table[directory] + rules if directory in table else rules

    def add_tracked(self, names: Iterable[str]) -> None:
        for name in names:
            while name and name not in self.tracked:
                self.tracked.add(name)
                name = posixpath.dirname(name)

    def keeps(self, name: str, status: FileStatus) -> bool:
        """Return whether to keep a name, given that its directory is kept."""
        is_in_git = ".git" in name.split("/")  # git ignores nothing in its own directory.
        if is_in_git or posixpath.dirname(name) not in self._only_tracked:
            is_kept = not self._is_ignored(name, status, {} if is_in_git else self._rules)
            if is_kept or is_in_git:
                return is_kept
        if name not in self.tracked or self._is_ignored(name, status, self._rules_for_tracked):
            return False
        if stat.S_ISDIR(status.mode):
            self._only_tracked.add(name)
        return True

    def _is_ignored(self, name: str, status: FileStatus, rules: Rules) -> bool:
        is_ignored = self._from_call.check_file(f"{name}/" if stat.S_ISDIR(status.mode) else name).include
        for directory, path in relative_paths(name, status):
            if is_ignored is None and directory in rules:
                is_ignored = rules[directory].check_file(path).include
        return bool(is_ignored)


def relative_paths(name: str, status: FileStatus) -> Iterator[tuple[str, str]]:
    """Yield each directory above a name, from the nearest, with the name as an ignore file there would match it."""
    path, directory = f"{name}/" if stat.S_ISDIR(status.mode) else name, name
    while directory != ".":
        directory = directory.rpartition("/")[0] or "."
        yield directory, path.removeprefix(f"{directory}/")


def matches(tables: Sequence[Mapping[str, GitIgnoreSpec]], name: str, status: FileStatus) -> bool:
    """Return whether the ignore files in `tables` leave a name out. The first table that has a file counts."""
    for directory, path in relative_paths(name, status):
        for file in reversed(FILES):
            key = file if directory == "." else f"{directory}/{file}"
            rules = next((table[key] for table in tables if key in table), None)
            if rules is not None and (is_ignored := rules.check_file(path).include) is not None:
                return is_ignored
    return False


def patterns_in(data: bytes, where: str) -> list[str]:
    try:
        lines = data.decode(text.marked_encoding(data) or "utf-8", "surrogateescape").splitlines()
    except UnicodeError as error:
        raise InvalidInput(f"{where} is not valid text: {error}", "Save it as UTF-8.") from None
    return [line for line in lines if _is_pattern(line)]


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
