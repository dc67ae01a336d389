"""Parse a Dockerfile into instructions. Unsupported ones are rejected here, before anything runs."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fumehood.images.configuration import is_argv
from fumehood.images.plans import context, words
from fumehood.model import text
from fumehood.model.errors import FumehoodError, InvalidInput, Unsupported

# The supported instructions, and the flags that each accepts.
_SUPPORTED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ARG", "CMD", "ENTRYPOINT", "ENV", "EXPOSE", "LABEL", "MAINTAINER", "RUN", "SHELL"), ()),
    **dict.fromkeys(("STOPSIGNAL", "USER", "VOLUME", "WORKDIR"), ()),
    "ADD": ("chown", "chmod", "link"),
    "COPY": ("chown", "chmod", "link", "from"),
    "FROM": ("platform",),
    "HEALTHCHECK": ("interval", "timeout", "start-period", "start-interval", "retries"),
}
_HERE_DOCUMENT = re.compile(r"""[0-9]*<<(-?)(["']?)([A-Za-z_][\w.-]*)\2""")


class HereDocument(NamedTuple):
    opening: str
    name: str
    body: str
    is_literal: bool


@dataclass(frozen=True)
class Instruction:
    where: str
    name: str
    flags: dict[str, str]
    rest: str
    documents: list[HereDocument]
    escape: str

    @property
    def title(self) -> str:
        return f"{self.where}: {self.name} {text.printable(' '.join(self.rest.split()))[:80]}"

    @property
    def as_list(self) -> list[str] | None:
        """The arguments, if they are written as a JSON list (the exec form)."""
        with suppress(ValueError, RecursionError):
            if is_argv(listed := json.loads(self.rest)):
                return list(listed)
        return None


@contextmanager
def prefix_errors(where: str) -> Iterator[None]:
    """Start the message of an error in the block with `where`, such as a line number."""
    try:
        yield
    except FumehoodError as error:
        raise type(error)(f"{where}: {error.cause}", error.hint, result=error.result) from None
    except ValueError as error:
        raise InvalidInput(f"{where}: {text.printable(str(error))}", "Correct that line.") from None


def parse(path: Path) -> list[Instruction]:
    content = context.read_text(path)
    directives = re.match(r"(?:[ \t]*#[ \t]*\w+[ \t]*=.*\n)*", content)
    directive = re.search(r"(?im)^[ \t]*#[ \t]*escape[ \t]*=[ \t]*([\\`])", directives[0] if directives else "")
    escape = directive[1] if directive else "\\"
    lines, instructions = enumerate(content.split("\n"), 1), []
    for number, line in lines:
        if not _is_blank(line):
            with prefix_errors(where := f"{path.name}, line {number}"):
                instructions.append(_parse_instruction(where, _join_continuations(line, lines, escape), lines, escape))
    return instructions


def _is_blank(line: str) -> bool:
    return line.strip()[:1] in ("", "#")


def _join_continuations(line: str, lines: Iterator[tuple[int, str]], escape: str) -> str:
    parts = []
    while (bare := line.rstrip(" \t")).endswith(escape) and not bare.endswith(escape * 2):
        parts.append(bare[:-1])
        line = next((each for _, each in lines if not _is_blank(each)), "")
    return "".join([*parts, line]).strip()


def _parse_instruction(where: str, line: str, lines: Iterator[tuple[int, str]], escape: str) -> Instruction:
    name, rest = _first_word(line)
    if (name := name.upper()) == "ONBUILD":
        raise Unsupported("ONBUILD is not supported", "Put its instruction in the Dockerfiles that build on this one.")
    if name not in _SUPPORTED:
        raise InvalidInput(f"there is no instruction {name!r:.40}", text.suggest(name, _SUPPORTED))
    flags = {}
    while rest.startswith("--"):
        flag, rest = _first_word(rest)
        flag, _, value = flag[2:].partition("=")
        if flag not in _SUPPORTED[name]:
            raise Unsupported(f"{name} --{text.printable(flag[:40])} is not supported", "Remove that flag.")
        flags[flag] = value
    if not rest:
        raise ValueError(f"{name} needs an argument")
    openings = map(_HERE_DOCUMENT.fullmatch, words.split(rest, "\\")) if name in ("RUN", "COPY", "ADD") else ()
    documents = [_read_here_document(each, lines) for each in openings if each]
    return Instruction(where, name, flags, rest, documents, escape)


def _first_word(line: str) -> tuple[str, str]:
    first, rest, *_ = *line.split(None, 1), "", ""
    return first, rest


def _read_here_document(opening: re.Match[str], lines: Iterator[tuple[int, str]]) -> HereDocument:
    body: list[str] = []
    for _, line in lines:
        if (line := line.lstrip("\t") if opening[1] else line) == opening[3]:
            return HereDocument(opening[0], opening[3], "".join(body), bool(opening[2]))
        body.append(f"{line}\n")
    raise ValueError(f"no line {opening[3]} ends the here-document")
