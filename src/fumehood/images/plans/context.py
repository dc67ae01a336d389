"""A build context: a host directory without the files that `.dockerignore` excludes. This blocks."""

import posixpath
import re
from pathlib import Path
from typing import NamedTuple

from fumehood.images.files import directories
from fumehood.images.files.tree import Tree
from fumehood.images.plans import copying
from fumehood.model import text
from fumehood.model.errors import InvalidInput, NotFound

MAX_TEXT = 1 << 20

_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


def read_text(path: Path) -> str:
    """Return a file's text with Unix line endings, whatever Unicode encoding it was saved in."""
    try:
        with path.open("rb") as file:
            if len(data := file.read(MAX_TEXT + 1)) > MAX_TEXT:
                raise InvalidInput(f"{path} is over {text.format_size(MAX_TEXT)}", "Check that it is the right file.")
    except FileNotFoundError:
        raise NotFound(f"there is no {path}", "Check the path, which is on the host.") from None
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}", "Check the path and its permissions.") from None
    return decode(data, str(path))


def decode(data: bytes, path: str) -> str:
    try:
        content = data.decode(text.marked_encoding(data) or "utf-8", "surrogateescape")
    except UnicodeError as error:
        raise InvalidInput(f"{path} is not valid text: {error}", "Save it as UTF-8.") from None
    if "\0" in content:
        raise InvalidInput(f"{path} is not text: it has a NUL", "Check that it is the right file.")
    return re.sub(r"\r\n?", "\n", content.lstrip("\ufeff"))


class _Rule(NamedTuple):
    pattern: str
    expression: re.Pattern[str]
    is_exception: bool

    def may_match_below(self, directory: str) -> bool:
        fixed = re.split(r"[*?[\\]", self.pattern)[0]
        return fixed.startswith(f"{directory}/") or (fixed != self.pattern and f"{directory}/".startswith(fixed))


class Ignore:
    """The rules of a `.dockerignore`. Unlike git's, they are anchored, and `!` works inside an excluded directory."""

    def __init__(self, path: Path | None, content: str | None = None) -> None:
        self._rules = []
        for number, line in enumerate((read_text(path) if path and content is None else content or "").split("\n"), 1):
            if not line.startswith("#") and (pattern := line.strip().removeprefix("!").strip()):
                pattern = posixpath.normpath(pattern).lstrip("/")
                try:
                    self._rules.append(_Rule(pattern, _compile(pattern), line.strip().startswith("!")))
                except re.error:
                    raise InvalidInput(f"line {number} of {path} is not a pattern", "Check its brackets.") from None

    def choose(self, path: str) -> tuple[bool, bool]:
        last = next((rule for rule in reversed(self._rules) if rule.expression.fullmatch(path)), None)
        is_wanted = last is None or last.is_exception
        return is_wanted, is_wanted or any(rule.is_exception and rule.may_match_below(path) for rule in self._rules)


def _compile(pattern: str) -> re.Pattern[str]:
    """Compile a pattern to match a path and everything below it."""
    tokens = re.findall(r"\*\*/|\*\*|\\.|\[[^]]*\]?|.", re.sub(r"(\*\*/)+", "**/", re.sub(r"\*{3,}", "**", pattern)))
    return re.compile("".join(map(_translate, tokens)) + "(?:/.*)?", re.DOTALL)


def _translate(token: str) -> str:
    if token.startswith("["):
        return "[" + re.sub(r"([\[&~|])", r"\\\1", token[1:])
    return _WILDCARDS.get(token) or re.escape(token[-1])


class Context:
    def __init__(self, root: Path, dockerfile: Path, max_bytes: int) -> None:
        if not root.is_dir():
            raise NotFound(f"there is no directory {root}", "Check the build's context.")
        ignore_files = (Path(f"{dockerfile}.dockerignore"), root / ".containerignore", root / ".dockerignore")
        self._ignore = Ignore(next(filter(Path.is_file, ignore_files), None))
        self._root, self._max_bytes = root, max_bytes

    def read_matching(self, patterns: list[str]) -> Tree:
        """Read only the top-level entries that the patterns can match, or all of them if one matches a symlink."""
        first_names = [(copying.names_in(pattern) or ["*"])[0] for pattern in patterns]

        def needed(path: str) -> tuple[bool, bool]:
            may_match = "/" in path or any(copying.matches(path, first) for first in first_names)
            return self._ignore.choose(path) if may_match else (False, False)

        directories.add(tree := Tree(self._max_bytes), self._root, needed)
        if copying.matches_symlink(tree, patterns):
            directories.add(tree := Tree(self._max_bytes), self._root, self._ignore.choose)
        return tree
