"""The languages that `run` knows, and how to tell which one a source is in."""

import re
from dataclasses import dataclass
from pathlib import PurePosixPath

from fumehood import text
from fumehood.errors import InvalidInput


@dataclass(frozen=True)
class Language:
    """`interpreters` are commands to try in order. The script's name and its arguments follow the one found."""

    name: str
    extensions: tuple[str, ...]
    interpreters: tuple[tuple[str, ...], ...]
    aliases: tuple[str, ...] = ()


# -u, so that what was printed before a kill is not lost in a buffer.
PYTHON = Language("python", (".py",), (("python3", "-u"), ("python", "-u")), ("py", "python3"))
SHELL = Language("shell", (".sh", ".bash"), (("bash",), ("sh",)), ("sh", "bash"))

_LANGUAGES = (PYTHON, SHELL)
_BY_NAME = {name: language for language in _LANGUAGES for name in (language.name, *language.aliases)}


def named(name: object) -> Language:
    if isinstance(name, str) and (language := _BY_NAME.get(name.strip().lower())):
        return language
    raise InvalidInput(f"there is no language named {name!r}", text.suggest(str(name), _BY_NAME))


def by_extension(file_name: str) -> Language | None:
    extension = PurePosixPath(file_name).suffix.lower()
    return next((language for language in _LANGUAGES if extension in language.extensions), None)


def asks_for_plain_python(source: bytes) -> bool:
    """Whether the `#!` line names Python, with no version or flags that only running that line would honour."""
    return bool(re.match(rb"#!\s*\S*/(env\s+)?python3?[ \t]*(\n|$)", source))
