"""What a Dockerfile's instructions mean. Only the stages that the target needs are planned."""

import re
import stat
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from fumehood._util import tasks
from fumehood._util.progress import Gauge
from fumehood.images.files.tree import Content, Node, Tree
from fumehood.images.plans import copying, syntax, words
from fumehood.images.plans.context import Context
from fumehood.images.plans.stages import Copy, Stage
from fumehood.images.plans.syntax import Instruction, blaming
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.image_spec import Dockerfile

_PLATFORM = {
    f"{side}{part}": value
    for side in ("BUILD", "TARGET")
    for part, value in {"PLATFORM": "linux/amd64", "OS": "linux", "ARCH": "amd64", "VARIANT": ""}.items()
}
_MAX_STAGES = 100
# What runs a script that has a `#!` line, from under /dev so that it is no part of the image.
_SCRIPT = 'printf %s "$0" >/dev/.script && chmod +x /dev/.script && /dev/.script; s=$?; rm /dev/.script; exit $s'


class Planner:
    def __init__(self, file: Dockerfile, max_bytes: int, stage_on: Callable[[str], Awaitable[Stage]]) -> None:
        self._file, self._stage_on = file, stage_on
        instructions = syntax.parse(file.path)
        self.context = Context(file.context, file.path, max_bytes)
        self.given, self.globals = file.args, dict(_PLATFORM)
        self._blocks: list[list[Instruction]] = []
        self._names: list[str] = []
        self._planned: dict[int, _Block] = {}
        for each in instructions:
            with blaming(each.where):
                self._sort(each)

    def _sort(self, each: Instruction) -> None:
        if each.name == "FROM":
            if not (form := re.fullmatch(r"(?i)\S+(?:\s+as\s+([a-z][\w.-]*))?", each.rest)):
                raise ValueError("it must be FROM IMAGE, or FROM IMAGE AS NAME")
            if len(self._blocks) >= _MAX_STAGES:
                raise ValueError(f"there are more than {_MAX_STAGES} stages")
            self._blocks.append([each])
            self._names.append((form[1] or "").lower())
        elif self._blocks:
            self._blocks[-1].append(each)
        elif each.name == "ARG":
            for name, default in _assignments(each, self.globals):
                if (value := self.given.get(name, default)) is not None:
                    self.globals[name] = value
        else:
            raise ValueError(f"{each.name} comes before any FROM")

    async def target(self) -> Stage:
        if not self._blocks:
            raise InvalidInput(f"{self._file.path} has no FROM", "Start it with one, such as FROM @python.")
        if (wanted := self._file.target) and wanted.lower() not in self._names:
            named = list(filter(None, self._names))
            raise InvalidInput(f"there is no stage {wanted!r}", text.suggest(wanted, named) if named else "Name one.")
        return (await self._block(self._names.index(wanted.lower()) if wanted else len(self._blocks) - 1)).stage

    async def _block(self, index: int) -> "_Block":
        if index not in self._planned:
            first, *others = self._blocks[index]
            with blaming(first.where):
                platform = words.expand(first.flags.get("platform", ""), self.globals, first.escape)
                if platform and platform.split("/")[:2] != ["linux", "amd64"]:
                    raise Unsupported(f"the platform {platform!r:.40} is not supported", "Use linux/amd64.")
                name = words.expand(first.rest.split()[0], self.globals, first.escape)
            parent = await self._source(name, index, first)
            if parent.stage.configuration.other.get("OnBuild"):
                raise Unsupported(f"{first.where}: {name} has ONBUILD, which is not supported", "Use another base.")
            block = _Block(self, parent.stage.branch(), dict(parent.args))
            for each in others:
                source = None
                if "from" in each.flags:
                    with blaming(each.where):
                        name = words.expand(each.flags["from"], self.globals | block.variables, each.escape)
                    source = (await self._source(name, index, each)).stage
                with blaming(each.where):
                    await tasks.in_thread(block.follow, each, source)
            self._planned[index] = block
        return self._planned[index]

    async def _source(self, name: str, index: int, asking: Instruction) -> "_Block":
        """An earlier stage, or else an image."""
        if name and name.lower() in self._names[:index]:
            return await self._block(self._names.index(name.lower()))
        if asking.name != "FROM" and name.isdecimal() and int(name) < index:
            return await self._block(int(name))
        with blaming(asking.where):
            if asking.name != "FROM" and (name.isdecimal() or name.lower() in self._names):
                raise ValueError(f"no earlier stage is {name!r}")
            return _Block(self, await self._stage_on(name), {})


class _Block:
    """One stage's instructions."""

    def __init__(self, planner: Planner, stage: Stage, args: dict[str, str]) -> None:
        self._planner, self.stage, self.args = planner, stage, args
        self._has_own_command = False

    @property
    def variables(self) -> dict[str, str]:
        return self.args | self.stage.configuration.env

    def _expand(self, each: Instruction, word: str) -> str:
        return words.expand(word, self.variables, each.escape)

    def _words(self, each: Instruction) -> list[str]:
        return [self._expand(each, word) for word in each.as_list or words.split(each.rest, each.escape)]

    def _command(self, each: Instruction, script: str | None = None) -> list[str]:
        shell = self.stage.configuration.other.get("Shell") or ["/bin/sh", "-c"]
        return [*shell, script or each.rest] if each.as_list is None else each.as_list

    def follow(self, each: Instruction, source: Stage | None) -> None:
        own = self.stage.configuration
        match each.name:
            case "ARG":
                for name, default in _assignments(each, self.variables):
                    default = self._planner.globals.get(name) if default is None else default
                    if (value := self._planner.given.get(name, default)) is not None:
                        self.args[name] = value
            case "ENV" | "LABEL":
                (own.env if each.name == "ENV" else own.labels).update(self._pairs(each))
            case "RUN":
                self._run(each)
            case "COPY" | "ADD":
                self._copy(each, source)
            case "WORKDIR":
                self.stage.change_directory(each.title, self._expand(each, each.rest), "/")
            case "USER":
                own.user = checks.checked("USER", checks.user, self._expand(each, each.rest))
            case "CMD":
                own.command, self._has_own_command = self._command(each), True
            case "ENTRYPOINT":
                own.entrypoint, own.command = self._command(each), own.command if self._has_own_command else []
            case "SHELL":
                if not each.as_list:
                    raise ValueError('SHELL takes a list, such as ["/bin/bash", "-c"]')
                own.other["Shell"] = each.as_list
            case "EXPOSE":
                ports = (port if "/" in port else f"{port}/tcp" for word in self._words(each) for port in word.split())
                own.other["ExposedPorts"] = own.other.get("ExposedPorts", {}) | {port: {} for port in ports}
            case "VOLUME":
                own.other["Volumes"] = own.other.get("Volumes", {}) | {path: {} for path in self._words(each)}
            case "STOPSIGNAL":
                own.other["StopSignal"] = self._expand(each, each.rest)
            case "HEALTHCHECK" | "MAINTAINER":
                pass  # They change nothing that a sandbox sees.

    def _pairs(self, each: Instruction) -> dict[str, str]:
        name = words.split(each.rest, each.escape)[0]
        if "=" not in name and (value := each.rest[len(name) :].strip()):  # The older form.
            return {self._expand(each, name): self._expand(each, value)}
        pairs = _assignments(each, self.variables)
        if any(value is None for _, value in pairs):
            raise ValueError(f"{each.name} takes NAME=VALUE, with quotes around a value that has spaces")
        return {name: value or "" for name, value in pairs}

    def _run(self, each: Instruction) -> None:
        if each.documents and each.rest == each.documents[0].opening:
            body = each.documents[0].body
            argv = ["/bin/sh", "-c", _SCRIPT, body] if body.startswith("#!") else self._command(each, body or ":")
        else:
            argv = self._command(each, each.rest + "".join(f"\n{one.body}{one.name}" for one in each.documents))
        if not argv:
            raise ValueError("RUN needs a command")
        self.stage.run(each.title, argv, "/", self.args)

    def _copy(self, each: Instruction, stage: Stage | None) -> None:
        *patterns, target = self._words(each)
        if not patterns:
            raise ValueError(f"{each.name} needs a source and a target")
        if each.name == "ADD" and any(re.match(r"\w+://|git@", pattern) for pattern in patterns):
            raise Unsupported("ADD from an address is not supported", "Fetch it with RUN.")
        owner, mode = (self._expand(each, each.flags.get(flag, "")) for flag in ("chown", "chmod"))
        if not re.fullmatch("0?[0-7]{0,4}", mode):
            raise Unsupported(f"--chmod={mode:.40} is not supported", "Give a number, such as 755.")
        source: Tree | Stage
        if each.documents:
            if len(patterns) != len(each.documents) or stage:
                raise Unsupported("here-documents among other sources are not supported", "Copy them apart.")
            source, patterns = self._documents(each), [document.name for document in each.documents]
        else:
            source = stage or self._planner.context.having(patterns)
        content = copying.digest(copying.select(source, patterns), Gauge()) if isinstance(source, Tree) else ""
        where, bits = self.stage.absolute(target, "/"), int(mode, 8) if mode else None
        self.stage.steps.append(
            Copy(each.title, source, patterns, where, content, owner or None, bits, unpacks=each.name == "ADD")
        )

    def _documents(self, each: Instruction) -> Tree:
        tree = Tree(0)
        for one in each.documents:
            body = one.body if one.is_literal else words.expand(one.body, self.variables, "\\", quotes=False)
            data = body.encode(errors="surrogateescape")
            content = Content(Path(one.name), 0, len(data), data)
            tree.put((one.name,), Node(stat.S_IFREG | 0o644, mtime=int(time.time()), content=content))
        return tree


def _assignments(each: Instruction, variables: dict[str, str]) -> list[tuple[str, str | None]]:
    """A name that stands alone has None."""
    found = []
    for word in words.split(each.rest, each.escape):
        name, equals, value = word.partition("=")
        if not (name := words.expand(name, variables, each.escape)) or "=" in name:
            raise ValueError(f"{word!r:.80} has no name")
        found.append((name, words.expand(value, variables, each.escape) if equals else None))
    return found
