"""Turn a Dockerfile's instructions into build steps. Only the stages that the target needs are planned."""

import dataclasses
import posixpath
import re
import time
from collections import ChainMap
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple

from fumehood._util import platforms
from fumehood.images import downloads
from fumehood.images.configuration import is_argv
from fumehood.images.downloads import Download
from fumehood.images.files.tree import Tree, regular_file
from fumehood.images.plans import copying, healthcheck, mount_flags, syntax, words
from fumehood.images.plans.budget import INSTRUCTION, Budget
from fumehood.images.plans.sources import Source
from fumehood.images.plans.stages import Copy, Mount, Stage
from fumehood.images.plans.syntax import Instruction, prefix_errors
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, Unsupported

_MAX_STAGES, _MAX_NAME = 100, 1024
# Runs a here-document that has a `#!` line. The file goes under /dev, so that it stays out of the image.
_SCRIPT = 'printf %s "$0" >/dev/.script && chmod +x /dev/.script && /dev/.script; s=$?; rm /dev/.script; exit $s'


def _platform_args() -> dict[str, str]:
    own = platforms.host()
    parts = {"PLATFORM": own.platform, "OS": "linux", "ARCH": own.debian, "VARIANT": ""}
    return {f"{side}{part}": value for side in ("BUILD", "TARGET") for part, value in parts.items()}


class _Needs(NamedTuple):
    """What must be fetched or planned before an instruction: stages or images by name, and URLs."""

    names: list[str]
    downloads: list[Download]


class _Inputs(NamedTuple):
    stages: dict[str, Stage]
    downloads: dict[str, Tree]


class Planner:
    """The Dockerfile may be hostile, so whatever takes time in proportion to it runs in a thread, within `budget`."""

    def __init__(
        self,
        source: Source,
        budget: Budget,
        stage_on: Callable[[str], Awaitable[Stage]],
        download: Callable[[Download], Awaitable[Tree]],
    ) -> None:
        self.source, self.budget, self._stage_on, self._download = source, budget, stage_on, download
        self.globals = _platform_args()
        self._stages: list[list[Instruction]] = []
        self._names: list[str] = []
        self._planned: dict[int, _StagePlanner] = {}
        self._images: dict[str, _StagePlanner] = {}
        self._downloaded: dict[Download, Tree] = {}

    def _read(self) -> None:
        for line in syntax.parse(self.source.content, posixpath.basename(self.source.path), self.budget):
            with prefix_errors(line.where):
                self._add(line)

    def _add(self, line: Instruction) -> None:
        if line.name == "FROM":
            if not (match := re.fullmatch(r"(?i)\S+(?:\s+as\s+([a-z][\w.-]*))?", line.rest)):
                raise ValueError("it must be FROM IMAGE, or FROM IMAGE AS NAME")
            if len(self._stages) >= _MAX_STAGES:
                raise ValueError(f"there are more than {_MAX_STAGES} stages")
            self._stages.append([line])
            self._names.append((match[1] or "").lower())
        elif self._stages:
            self._stages[-1].append(line)
        elif line.name == "ARG":
            for name, default in _assignments(line, self.globals, self.budget):
                if (value := self.source.args.get(name, default)) is not None:
                    self.globals[name] = value
        else:
            raise ValueError(f"{line.name} comes before any FROM")

    async def target(self) -> Stage:
        await self.budget.run(self._read)
        if not self._stages:
            raise InvalidInput(f"{self.source.path} has no FROM", "Start it with one, such as FROM @python.")
        if (wanted := self.source.target) and wanted.lower() not in self._names:
            named = [name[:80] for name in self._names if name]
            hint = text.suggest(wanted[:80], named) if named else "Name one."
            raise InvalidInput(f"there is no stage {wanted!r:.80}", hint)
        stage = (await self._plan_stage(self._names.index(wanted.lower()) if wanted else len(self._stages) - 1)).stage
        await self.budget.run(lambda: stage.key)  # Each step remembers its key.
        return stage

    async def _plan_stage(self, index: int) -> "_StagePlanner":
        if index not in self._planned:
            first, *rest = self._stages[index]
            with prefix_errors(first.where):
                name = await self.budget.run(self._base_of, first)
            parent = await self._source(name, index, first)
            planner = _StagePlanner(self, await self.budget.run(self._branch, parent.stage), dict(parent.args))
            with prefix_errors(where := f"{first.where}: ONBUILD of {text.printable(name[:80])}"):
                triggers = await self.budget.run(planner.take_triggers, where)
            for line in (*triggers, *rest):
                await self._plan_line(planner, line, index)
            self._planned[index] = planner
        return self._planned[index]

    def _branch(self, stage: Stage) -> Stage:
        """A copy takes about ten times as many bytes as its text has characters."""
        self.budget.spend(10 * len(repr(stage.configuration)))
        return stage.branch()

    def _base_of(self, line: Instruction) -> str:
        platform = words.expand(line.flags.get("platform", ""), self.globals, line.escape, self.budget)
        if platform and not platforms.is_hosts(platform):
            hint = f"Use {platforms.host().platform}, which is this host's."
            raise Unsupported(f"the platform {platform!r:.40} is not supported", hint)
        return words.expand(line.rest.split()[0], self.globals, line.escape, self.budget)

    async def _plan_line(self, planner: "_StagePlanner", line: Instruction, index: int) -> None:
        with prefix_errors(line.where):
            needs = await self.budget.run(planner.needs, line)
        stages = {name: (await self._source(name, index, line)).stage for name in needs.names}
        with prefix_errors(line.where):
            for each in needs.downloads:
                self._downloaded[each] = self._downloaded.get(each) or await self._download(each)
            files = {each.url: self._downloaded[each] for each in needs.downloads}
            await self.budget.run(planner.apply, line, _Inputs(stages, files))

    async def _source(self, name: str, index: int, line: Instruction) -> "_StagePlanner":
        """Resolve a name in `FROM` or `--from` to an earlier stage, or else to an image."""
        if name and name.lower() in self._names[:index]:
            return await self._plan_stage(self._names.index(name.lower()))
        if line.name != "FROM" and name.isdecimal() and len(name) < 10 and int(name) < index:
            return await self._plan_stage(int(name))
        with prefix_errors(line.where):
            if line.name != "FROM" and (name.isdecimal() or name.lower() in self._names):
                raise ValueError(f"no earlier stage is {name!r:.80}")
            if len(name) > _MAX_NAME:
                raise ValueError(f"an image's name has at most {_MAX_NAME} characters")
            if name not in self._images:
                if len(self._images) >= _MAX_STAGES * 2:
                    raise ValueError(f"it uses more than {_MAX_STAGES * 2} images")
                self._images[name] = _StagePlanner(self, await self._stage_on(name), {})
            return self._images[name]


class _StagePlanner:
    """Applies the instructions of one stage."""

    def __init__(self, planner: Planner, stage: Stage, args: dict[str, str]) -> None:
        self._planner, self.stage, self.args = planner, stage, args
        self._budget, self._has_cmd = planner.budget, False

    @property
    def variables(self) -> ChainMap[str, str]:
        return ChainMap(self.stage.configuration.env, self.args)

    def _expand(self, line: Instruction, word: str) -> str:
        return words.expand(word, self.variables, line.escape, self._budget)

    def _words(self, line: Instruction) -> list[str]:
        return [self._expand(line, word) for word in line.as_list or syntax.arguments(line.rest, line.escape)]

    def _command(self, line: Instruction, script: str | None = None) -> list[str]:
        shell = self.stage.configuration.other.get("Shell") or ["/bin/sh", "-c"]
        if not is_argv(shell):
            raise ValueError("the base image's Shell is not a list of words")
        self._budget.spend(sum(map(len, shell)) + len(shell))
        return [*shell, script or line.rest] if line.as_list is None else line.as_list

    def take_triggers(self, where: str) -> list[Instruction]:
        """Return the base's `ONBUILD` instructions, which this stage does not pass on."""
        if not is_argv(triggers := self.stage.configuration.other.pop("OnBuild", [])):
            raise ValueError("it is not a list of instructions")
        return [syntax.parse_trigger(each, where, self._budget) for each in triggers]

    def needs(self, line: Instruction) -> _Needs:
        names = [each.origin for each in self._mounts(line) if each.origin]
        names += [self._origin(line)] if "from" in line.flags else []
        sources = self._words(line)[:-1] if line.name in ("ADD", "COPY") and not line.documents else []
        urls, checksum = list(filter(downloads.is_url, sources)), self._expand(line, line.flags.get("checksum", ""))
        if urls and line.name == "COPY":
            raise InvalidInput("COPY cannot read a URL", "Use ADD.")
        if checksum and not len(urls) == len(sources) == 1:
            raise ValueError("--checksum needs exactly one source, which is a URL")
        self._budget.spend(INSTRUCTION * (len(urls) + len(line.mounts)))
        return _Needs(names, [downloads.checked(url, checksum) for url in urls])

    def _origin(self, line: Instruction) -> str:
        variables = ChainMap(*self.variables.maps, self._planner.globals)
        return words.expand(line.flags["from"], variables, line.escape, self._budget)

    def _mounts(self, line: Instruction) -> list[Mount]:
        workdir = self.stage.configuration.workdir or "/"
        return [mount_flags.parse(each, lambda field: self._expand(line, field), workdir) for each in line.mounts]

    def _add_keys(self, name: str, keys: list[str]) -> None:
        other: dict[str, Any] = self.stage.configuration.other
        if not isinstance(known := other.setdefault(name, {}), dict):
            raise ValueError(f"the base image's {name} is invalid")
        self._budget.spend(64 * len(keys))
        known.update({key: {} for key in keys})

    def apply(self, line: Instruction, inputs: _Inputs) -> None:
        self._budget.spend(len(self.stage.configuration.workdir) + len(self.stage.configuration.user))
        config = self.stage.configuration
        match line.name:
            case "ARG":
                for name, default in _assignments(line, self.variables, self._budget):
                    default = self._planner.globals.get(name) if default is None else default
                    if (value := self._planner.source.args.get(name, default)) is not None:
                        self.args[name] = value
            case "ENV" | "LABEL":
                (config.env if line.name == "ENV" else config.labels).update(self._pairs(line))
            case "RUN":
                self._run(line, inputs)
            case "COPY" | "ADD":
                self._copy(line, inputs)
            case "ONBUILD":
                config.other.setdefault("OnBuild", []).append(line.rest)
            case "WORKDIR":
                self.stage.change_directory(line.title, self._expand(line, line.rest), "/")
            case "USER":
                config.user = checks.checked("USER", checks.user, self._expand(line, line.rest))
            case "CMD":
                config.command, self._has_cmd = self._command(line), True
            case "ENTRYPOINT":
                config.entrypoint, config.command = self._command(line), config.command if self._has_cmd else []
            case "SHELL":
                if not line.as_list:
                    raise ValueError('SHELL takes a list, such as ["/bin/bash", "-c"]')
                config.other["Shell"] = line.as_list
            case "EXPOSE":
                ports = (port if "/" in port else f"{port}/tcp" for word in self._words(line) for port in word.split())
                self._add_keys("ExposedPorts", list(ports))
            case "VOLUME":
                self._add_keys("Volumes", self._words(line))
            case "STOPSIGNAL":
                config.other["StopSignal"] = self._expand(line, line.rest)
            case "HEALTHCHECK":
                config.other["Healthcheck"] = healthcheck.parse(line)
            case "MAINTAINER":
                pass

    def _pairs(self, line: Instruction) -> dict[str, str]:
        name = words.split(line.rest, line.escape)[0]
        if "=" not in name and (value := line.rest[len(name) :].strip()):  # The legacy `ENV NAME value` form.
            return {self._expand(line, name): self._expand(line, value)}
        pairs = _assignments(line, self.variables, self._budget)
        if any(value is None for _, value in pairs):
            raise ValueError(f"{line.name} takes NAME=VALUE, with quotes around a value that has spaces")
        return {name: value or "" for name, value in pairs}

    def _run(self, line: Instruction, inputs: _Inputs) -> None:
        if line.documents and len(syntax.arguments(line.rest, "\\")) == 1:
            body = line.documents[0].body
            argv = ["/bin/sh", "-c", _SCRIPT, body] if body.startswith("#!") else self._command(line, body or ":")
        else:
            argv = self._command(line, line.rest + line.bodies)
        if not argv:
            raise ValueError("RUN needs a command")
        self._budget.spend(sum(len(name) + len(value) + 8 for name, value in self.variables.items()))
        mounts = tuple(self._with_source(each, inputs) for each in self._mounts(line))
        self.stage.run(line.title, argv, "/", self.args, mounts=mounts)

    def _with_source(self, mount: Mount, inputs: _Inputs) -> Mount:
        if mount.origin:
            return dataclasses.replace(mount, source=inputs.stages[mount.origin])
        if mount.kind != "bind":
            if mount.path.strip("/."):
                raise ValueError("the source of a cache needs from=")
            return mount
        tree = self._planner.source.read_matching([re.sub(r"([*?[])", r"\\\1", mount.path)])
        content = copying.digest([("", copying.find(tree, mount.path))], self._budget.gauge)
        return dataclasses.replace(mount, source=tree, content=content)

    def _copy(self, line: Instruction, inputs: _Inputs) -> None:
        *patterns, target = self._words(line) or [""]
        if not patterns:
            raise ValueError(f"{line.name} needs a source and a target")
        owner, mode = (self._expand(line, line.flags.get(flag, "")) for flag in ("chown", "chmod"))
        if not re.fullmatch("0?[0-7]{0,4}", mode):
            raise Unsupported(f"--chmod={mode:.40} is not supported", "Give a number, such as 755.")
        target, bits = self.stage.absolute(target, "/"), int(mode, 8) if mode else None

        def add(source: Tree | Stage, patterns: list[str], *, unpacks: bool = line.name == "ADD") -> None:
            gauge = self._budget.gauge
            content = copying.digest(copying.select(source, patterns, gauge), gauge) if isinstance(source, Tree) else ""
            self.stage.steps.append(Copy(line.title, source, patterns, target, content, owner or None, bits, unpacks))

        stage = inputs.stages[self._origin(line)] if "from" in line.flags else None
        if line.documents:
            if len(patterns) != len(line.documents) or stage:
                raise Unsupported("here-documents among other sources are not supported", "Copy them separately.")
            add(self._documents(line), [document.name for document in line.documents])
        elif not inputs.downloads:
            add(stage or self._planner.source.read_matching(patterns), patterns)
        elif len(patterns) > 1 and not target.endswith("/"):
            raise InvalidInput(f"several files cannot all become {target:.200}", "End the target with a slash.")
        else:
            for each in patterns:
                if each in inputs.downloads:
                    add(inputs.downloads[each], ["*"], unpacks=False)
                else:
                    add(self._planner.source.read_matching([each]), [each])

    def _documents(self, line: Instruction) -> Tree:
        tree = Tree(0)
        for each in line.documents:
            body = (
                each.body
                if each.is_literal
                else words.expand(each.body, self.variables, "\\", self._budget, quotes=False)
            )
            tree.put((each.name,), regular_file(body.encode(errors="surrogateescape"), int(time.time())))
        return tree


def _assignments(line: Instruction, variables: Mapping[str, str], budget: Budget) -> list[tuple[str, str | None]]:
    """Parse `NAME=VALUE` pairs. A name with no `=` has the value None."""
    found = []
    for word in words.split(line.rest, line.escape):
        name, equals, value = word.partition("=")
        if not (name := words.expand(name, variables, line.escape, budget)) or "=" in name:
            raise ValueError(f"{word!r:.80} has no name")
        found.append((name, words.expand(value, variables, line.escape, budget) if equals else None))
    return found
