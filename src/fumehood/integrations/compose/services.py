"""What each service of a Compose file asks for, in fumehood's terms. Whatever cannot be honoured is refused by name."""

import graphlib
import math
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fumehood._util import platforms
from fumehood.integrations.compose.model import Build, Definition, Healthcheck, Section
from fumehood.integrations.compose.reading import ComposeFile, read_variables
from fumehood.model.errors import InvalidInput, NotFound, Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network

_CONDITIONS = ("service_started", "service_healthy", "service_completed_successfully")
_SETTINGS = ("allow", "deny", "backend", "isolation", "cpus", "memory_mib", "disk_mib")
_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_OPEN_NETWORK = (
    "The Compose file gives {} the Internet. On fumehood that is TCP to public addresses through a gateway, with no "
    "UDP, ping or private addresses, and a program that ignores http_proxy reaches only ports 80 and 443 of a name. "
    "To choose the hosts and silence this, set `allow` under `x-fumehood`."
)


@dataclass(frozen=True)
class Service:
    name: str
    options: dict[str, Any]  # For `Sandbox`, without `join`.
    networks: dict[str, list[str]]  # With its names in each.
    depends_on: dict[str, str]  # With the condition to wait for.
    entrypoint: list[str] | None
    command: list[str] | None
    working_dir: str | None
    health: dict[str, Any]  # As in an image's configuration, whose values these replace.
    restart: str
    tty: bool
    keeps_stdin: bool
    is_local: bool  # Whether its image must not be pulled.
    dockerfile: Path | None


def refusal(where: str, hint: str = "Remove it, or run this task with Docker.") -> Unsupported:
    return Unsupported(f"fumehood cannot honour {where} in the Compose file", hint)


def is_true(value: object) -> bool:
    return str(value).lower() in ("true", "yes", "on", "y")


def services_of(file: ComposeFile, warn: Callable[[str], None]) -> list[Service]:
    """Return the services, with the default one first."""
    given = file.config.services
    marked = [name for name, each in given.items() if each.x_default]
    if (default := marked[-1] if marked else "default") not in given:
        raise InvalidInput(
            "the Compose file has no default service", "Name one `default`, or give it `x-default: true`."
        )
    services = translate(file, default, warn)
    is_open = "allow" not in (file.config.extras.get("x-fumehood") or {})
    if is_open and (names := [each.name for each in services if each.options["network"]]):
        warn(_OPEN_NETWORK.format(", ".join(names)))
    return services


def translate(file: ComposeFile, first: str, warn: Callable[[str], None]) -> list[Service]:
    _refuse_unknown(file.config, "")
    translator = _Translator(file, warn)
    services = [translator.service(name) for name in dict.fromkeys([first, *file.config.services])]
    try:
        graphlib.TopologicalSorter({each.name: each.depends_on for each in services}).prepare()
    except graphlib.CycleError as error:
        raise InvalidInput(f"depends_on goes in a circle: {', '.join(error.args[1])}", "Remove one of them.") from None
    return services


class _Translator:
    def __init__(self, file: ComposeFile, warn: Callable[[str], None]) -> None:
        self._file, self._services, self._warn = file, file.config.services, warn
        self.settings: dict[str, Any] = _mapping(file.config.extras.get("x-fumehood"), "x-fumehood")
        for key in self.settings.keys() - _SETTINGS:
            raise refusal(f"x-fumehood.{key}", f"It takes {', '.join(_SETTINGS)}.")
        self._is_internal = {"default": False}
        for name, given in (file.config.networks or {}).items():
            for key, value in (fields := _mapping(given, f"networks.{name}")).items():
                if (
                    key not in ("internal", "labels")
                    and not key.startswith("x-")
                    and (key, value) != ("driver", "bridge")
                ):
                    raise refusal(f"networks.{name}.{key}")
            self._is_internal[name] = is_true(fields.get("internal"))

    def service(self, name: str) -> Service:
        given, where = self._services[name], f"services.{name}"
        _check(given, where)
        networks, has_internet = self._networks(name, given)
        image, dockerfile = self._image(name, given)
        options = {key: value for key, value in self.settings.items() if key not in ("allow", "deny")}
        options |= {key: _number(options[key], key) for key in options.keys() & {"cpus", "memory_mib", "disk_mib"}}
        options |= self._limits(given, where)
        allow = self.settings.get("allow", ["*"]) if has_internet else None
        options["network"] = Network(allow, self.settings.get("deny", ())) if allow else None
        options |= {"image": image, "user": given.user, "hostname": given.hostname, "env": self._environment(given)}
        return Service(
            name=name,
            options=options,
            networks=networks,
            depends_on=self._dependencies(given, where),
            entrypoint=_argv(given.entrypoint, f"{where}.entrypoint"),
            command=_argv(given.command, f"{where}.command"),
            working_dir=given.working_dir,
            health=_health(given.healthcheck),
            restart=given.restart or "no",
            tty=bool(given.tty),
            keeps_stdin=bool(given.tty or given.stdin_open),
            is_local=not dockerfile and (is_true(given.extras.get("x-local")) or given.pull_policy == "never"),
            dockerfile=dockerfile,
        )

    def _networks(self, name: str, given: Definition) -> tuple[dict[str, list[str]], bool]:
        if mode := given.network_mode:
            if mode not in ("none", "bridge") or given.networks:
                raise refusal(f"services.{name}.network_mode: {mode}", "It can be none or bridge, without `networks`.")
            return {}, mode == "bridge"
        joined = dict.fromkeys(given.networks) if isinstance(given.networks, list) else given.networks
        found = {}
        for network, value in (joined or {"default": None}).items():
            where = f"services.{name}.networks.{network}"
            if network not in self._is_internal:
                raise InvalidInput(f"{where} is not defined", "List it under `networks`, at the top of the file.")
            for key in (fields := _mapping(value, where)).keys() - {"aliases"}:
                raise refusal(f"{where}.{key}")
            found[network] = [name, *(fields.get("aliases") or ())]
        return found, not all(self._is_internal[each] for each in found)

    def _image(self, name: str, given: Definition) -> tuple[str | Image, Path | None]:
        if not (given.build or given.image):
            raise InvalidInput(f"services.{name} has neither an image nor a build", "Give it one.")
        builders = (each.build for each in self._services.values() if each.build and each.image == given.image)
        if not (build := given.build or next(builders, None)):  # Another service may build this one's image.
            return str(given.image), None
        build = Build(context=build) if isinstance(build, str) else build
        context = self._file.directory / (build.context or ".")
        dockerfile, args = context / (build.dockerfile or "Dockerfile"), self._values(build.args)
        image = Image.from_dockerfile(dockerfile, context=context, args=args, target=build.target)
        return image, dockerfile

    def _limits(self, given: Definition, where: str) -> dict[str, int]:
        resources, found = given.deploy and given.deploy.resources, {}
        limits = resources.limits if resources else None
        if (memory := given.mem_limit or (limits.memory if limits else None)) and (size := _mib(memory)):
            found["memory_mib"] = size
        if cpus := given.cpus or (limits.cpus if limits else None):
            found["cpus"] = _number(cpus, f"{where}.cpus")
            if found["cpus"] != float(cpus):
                self._warn(f"{where}.cpus is {cpus}, and is rounded up, because a sandbox has whole CPUs.")
        if given.pids_limit:
            found["max_processes"] = _number(given.pids_limit, f"{where}.pids_limit")
        return {name: value for name, value in found.items() if value > 0}

    def _environment(self, given: Definition) -> dict[str, str]:
        found: dict[str, str] = {}
        for name in [given.env_file] if isinstance(given.env_file, str) else given.env_file or ():
            if not (path := self._file.directory / name).is_file():
                raise NotFound(f"the Compose file's env_file {path} does not exist", "Create it, or correct the path.")
            found |= read_variables(path)
        return found | self._values(given.environment)

    def _values(self, given: list[str] | Mapping[str, str | None] | None) -> dict[str, str]:
        """Read variables in either of Compose's forms. One that has no value takes the host's, if there is one."""
        if isinstance(given, list):
            given = {name: value if equals else None for name, equals, value in (each.partition("=") for each in given)}
        found = {name: self._file.variables.get(name) if each is None else each for name, each in (given or {}).items()}
        return {name: value for name, value in found.items() if value is not None}

    def _dependencies(self, given: Definition, where: str) -> dict[str, str]:
        named = dict.fromkeys(given.depends_on) if isinstance(given.depends_on, list) else given.depends_on or {}
        found = {}
        for name, value in named.items():
            fields = _mapping(value, place := f"{where}.depends_on.{name}")
            if name not in self._services:
                raise InvalidInput(f"{place} is not a service", "Correct its name.")
            if (condition := fields.get("condition", _CONDITIONS[0])) not in _CONDITIONS:
                raise refusal(f"{place}.condition: {condition}", f"It can be {', '.join(_CONDITIONS)}.")
            if not is_true(fields.get("required", True)):
                raise refusal(f"{place}.required")
            found[name] = condition
        return found


def _refuse_unknown(section: Section, prefix: str) -> None:
    if refused := list(section.unknown_keys(prefix)):
        raise refusal(" and ".join(refused))


def _check(given: Definition, where: str) -> None:
    _refuse_unknown(given, f"{where}.")
    host = platforms.host().machine
    accepted = {
        "platform": f"linux(/({host}|{'amd64' if host == 'x86_64' else 'arm64(/v8)?'}))?",
        "pull_policy": "missing|if_not_present|never" + "|build" * bool(given.build),
        "restart": r"no|always|unless-stopped|on-failure(:\d+)?",
    }
    for key, pattern in accepted.items():
        if (value := getattr(given, key)) and not re.fullmatch(pattern, value):
            raise refusal(f"{where}.{key}: {value}")


def _mapping(value: object, where: str) -> dict[str, Any]:
    if value is not None and not isinstance(value, dict):
        raise InvalidInput(f"{where} in the Compose file is not a mapping", "Give it keys with values.")
    return value or {}


def _number(value: Any, where: str) -> int:
    try:
        return math.ceil(float(value))
    except (ValueError, TypeError, OverflowError):
        raise InvalidInput(f"{where} in the Compose file cannot be {value!r:.80}", "Give a number.") from None


def _mib(size: str) -> int:
    if not (found := re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)i?b?", size.lower())):
        raise InvalidInput(f"{size!r:.80} in the Compose file is not a size", "Write one such as 512m or 2gb.")
    return math.ceil(float(found[1]) * _UNITS[found[2]] / (1 << 20))


def _nanoseconds(duration: str) -> int:
    parts = re.findall(r"(\d+(?:\.\d+)?)(ns|us|ms|s|m|h)", duration)
    if duration != "0" and "".join(map("".join, parts)) != duration:
        raise InvalidInput(f"{duration!r:.80} in the Compose file is not a duration", "Write one such as 5s or 1m30s.")
    return round(1e9 * sum(float(number) * _SECONDS[unit] for number, unit in parts))


def _argv(given: list[str] | str | None, where: str) -> list[str] | None:
    try:
        return shlex.split(given) if isinstance(given, str) else given
    except ValueError as error:
        raise InvalidInput(f"{where} cannot be split into words: {error}", "Write it as a list.") from None


def _health(given: Healthcheck | None) -> dict[str, Any]:
    if given is None:
        return {}
    test = ["CMD-SHELL", given.test] if isinstance(given.test, str) else given.test
    if test and test[0] not in ("NONE", "CMD", "CMD-SHELL"):
        raise InvalidInput(f"a health check's test starts with {test[0]!r:.80}", "Start it with CMD or CMD-SHELL.")
    durations = {"Interval": given.interval, "Timeout": given.timeout, "StartPeriod": given.start_period}
    found: dict[str, Any] = {key: _nanoseconds(value) for key, value in durations.items() if value}
    found |= {"Test": ["NONE"] if given.disable else test, "Retries": given.retries}
    return {key: value for key, value in found.items() if value}
