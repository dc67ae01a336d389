"""Turn a Dockerfile's instructions into build steps. Only the stages that the target needs are planned."""

import re
import time
from collections.abc import Awaitable, Callable

from fumehood._util import platforms, tasks
from fumehood._util.progress import Gauge
from fumehood.images.files.tree import Tree, regular_file
from fumehood.images.plans import copying, syntax, words
from fumehood.images.plans.context import Context
from fumehood.images.plans.stages import Copy, Stage
from fumehood.images.plans.syntax import Instruction, prefix_errors
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.image_spec import Dockerfile

_MAX_STAGES = 100
# Runs a here-document that has a `#!` line. The file goes under /dev, so that it stays out of the image.
_SCRIPT = 'printf %s "$0" >/dev/.script && chmod +x /dev/.script && /dev/.script; s=$?; rm /dev/.script; exit $s'


def _platform_args() -> dict[str, str]:
    own = platforms.host()
    parts = {"PLATFORM": own.platform, "OS": "linux", "ARCH": own.debian, "VARIANT": ""}
    return {f"{side}{part}": value for side in ("BUILD", "TARGET") for part, value in parts.items()}


class Planner:
    def __init__(self, file: Dockerfile, max_bytes: int, stage_on: Callable[[str], Awaitable[Stage]]) -> None:
        self._file, self._stage_on = file, stage_on
        instructions = syntax.parse(file.path)
        self.context = Context(file.context, file.path, max_bytes)
        self.build_args, self.globals = file.args, _platform_args()
        self._stages: list[list[Instruction]] = []
        self._names: list[str] = []
        self._planned: dict[int, _StagePlanner] = {}
        for line in instructions:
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
            for name, default in _assignments(line, self.globals):
                if (value := self.build_args.get(name, default)) is not None:
                    self.globals[name] = value
        else:
            raise ValueError(f"{line.name} comes before any FROM")

    async def target(self) -> Stage:
        if not self._stages:
            raise InvalidInput(f"{self._file.path} has no FROM", "Start it with one, such as FROM @python.")
        if (wanted := self._file.target) and wanted.lower() not in self._names:
            named = list(filter(None, self._names))
            raise InvalidInput(f"there is no stage {wanted!r}", text.suggest(wanted, named) if named else "Name one.")
        return (await self._plan_stage(self._names.index(wanted.lower()) if wanted else len(self._stages) - 1)).stage

    async def _plan_stage(self, index: int) -> "_StagePlanner":
        if index not in self._planned:
            first, *rest = self._stages[index]
            with prefix_errors(first.where):
                platform = words.expand(first.flags.get("platform", ""), self.globals, first.escape)
                if platform and not platforms.is_hosts(platform):
                    hint = f"Use {platforms.host().platform}, which is this host's."
                    raise Unsupported(f"the platform {platform!r:.40} is not supported", hint)
                name = words.expand(first.rest.split()[0], self.globals, first.escape)
            parent = await self._source(name, index, first)
            if parent.stage.configuration.other.get("OnBuild"):
                raise Unsupported(f"{first.where}: {name} has ONBUILD, which is not supported", "Use another base.")
            planner = _StagePlanner(self, parent.stage.branch(), dict(parent.args))
            for line in rest:
                source = None
                if "from" in line.flags:
                    with prefix_errors(line.where):
                        name = words.expand(line.flags["from"], self.globals | planner.variables, line.escape)
                    source = (await self._source(name, index, line)).stage
                with prefix_errors(line.where):
                    await tasks.in_thread(planner.apply, line, source)
            self._planned[index] = planner
        return self._planned[index]

    async def _source(self, name: str, index: int, line: Instruction) -> "_StagePlanner":
        """Resolve a name in `FROM` or `--from` to an earlier stage, or else to an image."""
        if name and name.lower() in self._names[:index]:
            return await self._plan_stage(self._names.index(name.lower()))
        if line.name != "FROM" and name.isdecimal() and int(name) < index:
            return await self._plan_stage(int(name))
        with prefix_errors(line.where):
            if line.name != "FROM" and (name.isdecimal() or name.lower() in self._names):
                raise ValueError(f"no earlier stage is {name!r}")
            return _StagePlanner(self, await self._stage_on(name), {})


class _StagePlanner:
    """Applies the instructions of one stage."""

    def __init__(self, planner: Planner, stage: Stage, args: dict[str, str]) -> None:
        self._planner, self.stage, self.args = planner, stage, args
        self._has_cmd = False

    @property
    def variables(self) -> dict[str, str]:
        return self.args | self.stage.configuration.env

    def _expand(self, line: Instruction, word: str) -> str:
        return words.expand(word, self.variables, line.escape)

    def _words(self, line: Instruction) -> list[str]:
        return [self._expand(line, word) for word in line.as_list or words.split(line.rest, line.escape)]

    def _command(self, line: Instruction, script: str | None = None) -> list[str]:
        shell = self.stage.configuration.other.get("Shell") or ["/bin/sh", "-c"]
        return [*shell, script or line.rest] if line.as_list is None else line.as_list

    def apply(self, line: Instruction, source: Stage | None) -> None:
        config = self.stage.configuration
        match line.name:
            case "ARG":
                for name, default in _assignments(line, self.variables):
                    default = self._planner.globals.get(name) if default is None else default
                    if (value := self._planner.build_args.get(name, default)) is not None:
                        self.args[name] = value
            case "ENV" | "LABEL":
                (config.env if line.name == "ENV" else config.labels).update(self._pairs(line))
            case "RUN":
                self._run(line)
            case "COPY" | "ADD":
                self._copy(line, source)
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
                config.other["ExposedPorts"] = config.other.get("ExposedPorts", {}) | {port: {} for port in ports}
            case "VOLUME":
                config.other["Volumes"] = config.other.get("Volumes", {}) | {path: {} for path in self._words(line)}
            case "STOPSIGNAL":
                config.other["StopSignal"] = self._expand(line, line.rest)
            case "HEALTHCHECK" | "MAINTAINER":
                pass  # These have no effect in a sandbox.

    def _pairs(self, line: Instruction) -> dict[str, str]:
        name = words.split(line.rest, line.escape)[0]
        if "=" not in name and (value := line.rest[len(name) :].strip()):  # The legacy `ENV NAME value` form.
            return {self._expand(line, name): self._expand(line, value)}
        pairs = _assignments(line, self.variables)
        if any(value is None for _, value in pairs):
            raise ValueError(f"{line.name} takes NAME=VALUE, with quotes around a value that has spaces")
        return {name: value or "" for name, value in pairs}

    def _run(self, line: Instruction) -> None:
        if line.documents and line.rest == line.documents[0].opening:
            body = line.documents[0].body
            argv = ["/bin/sh", "-c", _SCRIPT, body] if body.startswith("#!") else self._command(line, body or ":")
        else:
            argv = self._command(line, line.rest + "".join(f"\n{each.body}{each.name}" for each in line.documents))
        if not argv:
            raise ValueError("RUN needs a command")
        self.stage.run(line.title, argv, "/", self.args)

    def _copy(self, line: Instruction, stage: Stage | None) -> None:
        *patterns, target = self._words(line)
        if not patterns:
            raise ValueError(f"{line.name} needs a source and a target")
        if line.name == "ADD" and any(re.match(r"\w+://|git@", pattern) for pattern in patterns):
            raise Unsupported("ADD from a URL is not supported", "Fetch it with RUN.")
        owner, mode = (self._expand(line, line.flags.get(flag, "")) for flag in ("chown", "chmod"))
        if not re.fullmatch("0?[0-7]{0,4}", mode):
            raise Unsupported(f"--chmod={mode:.40} is not supported", "Give a number, such as 755.")
        source: Tree | Stage
        if line.documents:
            if len(patterns) != len(line.documents) or stage:
                raise Unsupported("here-documents among other sources are not supported", "Copy them separately.")
            source, patterns = self._documents(line), [document.name for document in line.documents]
        else:
            source = stage or self._planner.context.read_matching(patterns)
        content = copying.digest(copying.select(source, patterns), Gauge()) if isinstance(source, Tree) else ""
        target, bits = self.stage.absolute(target, "/"), int(mode, 8) if mode else None
        step = Copy(line.title, source, patterns, target, content, owner or None, bits, unpacks=line.name == "ADD")
        self.stage.steps.append(step)

    def _documents(self, line: Instruction) -> Tree:
        tree = Tree(0)
        for each in line.documents:
            body = each.body if each.is_literal else words.expand(each.body, self.variables, "\\", quotes=False)
            tree.put((each.name,), regular_file(body.encode(errors="surrogateescape"), int(time.time())))
        return tree


def _assignments(line: Instruction, variables: dict[str, str]) -> list[tuple[str, str | None]]:
    """Parse `NAME=VALUE` pairs. A name with no `=` has the value None."""
    found = []
    for word in words.split(line.rest, line.escape):
        name, equals, value = word.partition("=")
        if not (name := words.expand(name, variables, line.escape)) or "=" in name:
            raise ValueError(f"{word!r:.80} has no name")
        found.append((name, words.expand(value, variables, line.escape) if equals else None))
    return found
