"""Parse a Dockerfile into instructions. Unsupported ones are rejected here, before anything runs."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from fumehood.images.configuration import is_argv
from fumehood.images.plans import words
from fumehood.images.plans.budget import INSTRUCTION, Budget
from fumehood.model import text
from fumehood.model.errors import FumehoodError, InvalidInput, Unsupported

# The supported instructions, and the flags that each accepts.
_SUPPORTED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ARG", "CMD", "ENTRYPOINT", "ENV", "EXPOSE", "LABEL", "MAINTAINER", "ONBUILD", "SHELL"), ()),
    **dict.fromkeys(("STOPSIGNAL", "USER", "VOLUME", "WORKDIR"), ()),
    "ADD": ("chown", "chmod", "link", "checksum"),
    "COPY": ("chown", "chmod", "link", "from"),
    "FROM": ("platform",),
    "HEALTHCHECK": ("interval", "timeout", "start-period", "start-interval", "retries"),
    "RUN": ("mount",),
}
_HERE_DOCUMENT = re.compile(r"""[0-9]*<<(-?)(["']?)([A-Za-z_][\w.-]*)\2""")
_REDIRECTION = re.compile(r"[0-9]*<<-?")
_MAX_FLAGS = 128


class HereDocument(NamedTuple):
    name: str
    body: str
    is_literal: bool


@dataclass(frozen=True)
class Instruction:
    """`mounts` has the value of each `--mount`. The `rest` of an `ONBUILD` is its whole trigger."""

    where: str
    name: str
    flags: dict[str, str]
    rest: str
    documents: list[HereDocument]
    escape: str
    mounts: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return f"{self.where}: {self.name} {text.printable(' '.join(self.rest[:1000].split()))[:80]}"

    @property
    def bodies(self) -> str:
        """The lines of its here-documents, to follow its own."""
        return "".join(f"\n{each.body}{each.name}" for each in self.documents)

    @property
    def as_list(self) -> list[str] | None:
        """The arguments, if they are written as a JSON list (the exec form)."""
        with suppress(ValueError, RecursionError):
            if self.rest.startswith("[") and is_argv(listed := json.loads(self.rest)):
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


def parse(content: str, name: str, budget: Budget) -> list[Instruction]:
    directives = re.match(r"(?:[ \t]*#[ \t]*\w+[ \t]*=.*\n)*", content)
    directive = re.search(r"(?im)^[ \t]*#[ \t]*escape[ \t]*=[ \t]*([\\`])", directives[0] if directives else "")
    escape = directive[1] if directive else "\\"
    lines, instructions = enumerate(content.split("\n"), 1), []
    for number, line in lines:
        if not _is_blank(line):
            with prefix_errors(where := f"{name}, line {number}"):
                budget.spend(INSTRUCTION)
                instructions.append(_parse_instruction(where, _join_continuations(line, lines, escape), lines, escape))
    return instructions


def parse_trigger(trigger: str, where: str, budget: Budget) -> Instruction:
    """Parse an instruction that `ONBUILD` recorded in an image."""
    budget.spend(INSTRUCTION + len(trigger))
    lines = enumerate(trigger.strip().split("\n"))
    line = _parse_trigger(where, _join_continuations(next(lines)[1], lines, "\\"), lines, "\\")
    if not all(_is_blank(each) for _, each in lines):
        raise ValueError("a trigger must be one instruction")
    return line


def arguments(rest: str, escape: str) -> list[str]:
    """Split into words. The opening of a here-document is one word, even if it has a space after `<<`."""
    found: list[str] = []
    depth = 0  # Inside `$(( ))`, that is a shift.
    for word in words.split(rest, escape):
        if found and depth <= 0 and _REDIRECTION.fullmatch(found[-1]) and _HERE_DOCUMENT.fullmatch(found[-1] + word):
            found[-1] += word
        else:
            found.append(word)
        if depth > 0 or "((" in word:
            bare = re.sub(r"""'[^']*'|"[^"]*["]""", "", word)
            depth += bare.count("(") - bare.count(")")
    return found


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
    if (name := name.upper()) not in _SUPPORTED:
        raise InvalidInput(f"there is no instruction {name!r:.40}", text.suggest(name[:40], _SUPPORTED))
    flags: list[tuple[str, str]] = []
    while rest.startswith("--"):
        flag, rest = words.split_first(rest, escape)
        flag, _, value = flag[2:].partition("=")
        if flag not in _SUPPORTED[name]:
            raise Unsupported(f"{name} --{text.printable(flag[:40])} is not supported", "Remove that flag.")
        flags.append((flag, value))
        if len(flags) > _MAX_FLAGS:
            raise ValueError(f"there are more than {_MAX_FLAGS} flags")
    if not rest:
        raise ValueError(f"{name} needs an argument")
    mounts = tuple(value for flag, value in flags if flag == "mount")
    parsed = Instruction(where, name, dict(flags), rest, [], escape, mounts)
    if name == "ONBUILD":
        return replace(parsed, rest=rest + _parse_trigger(where, rest, lines, escape).bodies)
    openings = map(_HERE_DOCUMENT.fullmatch, arguments(rest, "\\")) if name in ("RUN", "COPY", "ADD") else ()
    return replace(parsed, documents=[_read_here_document(each, lines) for each in openings if each])


def _parse_trigger(where: str, line: str, lines: Iterator[tuple[int, str]], escape: str) -> Instruction:
    if (name := _first_word(line)[0].upper()) in ("ONBUILD", "FROM", "MAINTAINER"):
        raise ValueError(f"ONBUILD cannot trigger {name}")
    return _parse_instruction(where, line, lines, escape)


def _first_word(line: str) -> tuple[str, str]:
    first, rest, *_ = *line.split(None, 1), "", ""
    return first, rest


def _read_here_document(opening: re.Match[str], lines: Iterator[tuple[int, str]]) -> HereDocument:
    body: list[str] = []
    for _, line in lines:
        if (line := line.lstrip("\t") if opening[1] else line) == opening[3]:
            return HereDocument(opening[3], "".join(body), bool(opening[2]))
        body.append(f"{line}\n")
    raise ValueError(f"no line {opening[3]:.80} ends the here-document")
