"""`lab.toml`: what a lab is besides its Compose project. `docs/labs.md` describes each entry."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, get_args

from fumehood.config.options import DOCKER_DEFAULTS, OPTIONS
from fumehood.labs.values import Kind
from fumehood.model import checks, text
from fumehood.model.checks import Check
from fumehood.model.errors import InvalidInput
from fumehood.model.image_spec import argv_of
from fumehood.model.policy import Network
from fumehood.model.values import checked_name

FILE = "lab.toml"
MAX_LISTED, MAX_VALUE = 64, 8192
MAX_LIFETIME = 365 * 86400

# These would steer Docker's own programs, or pass for the host's.
_RESERVED = re.compile(r"(COMPOSE|DOCKER|LAB|FUMEHOOD|LD)_.*|PATH|HOME")


class Exposure(NamedTuple):
    service: str
    port: int
    kind: Kind


class Step(NamedTuple):
    """A command in a service's container or, for a check, a port of its."""

    service: str
    command: list[str] | None
    port: int | None
    user: str | None


@dataclass(frozen=True, kw_only=True)
class Recipe:
    description: str = ""
    cpus: int = 1
    memory_mib: int = DOCKER_DEFAULTS["memory_mib"]
    disk_mib: int = DOCKER_DEFAULTS["disk_mib"]
    lifetime: float = 3600.0
    ready_timeout: float = 600.0
    variables: dict[str, str] = field(default_factory=dict)
    egress: Network | None = None
    expose: dict[str, Exposure] = field(default_factory=dict)
    ready: tuple[Step, ...] = ()
    personalize: tuple[Step, ...] = ()
    evidence: dict[str, list[str]] = field(default_factory=dict)

    def check_services(self, services: Iterable[str]) -> None:
        named = [each.service for each in self.expose.values()] + [
            each.service for each in self.ready + self.personalize
        ]
        for name in sorted({*named, *self.evidence} - set(services)):
            raise InvalidInput(f"{FILE} names {name!r:.80}, which is no service", text.suggest(name, services))

    def with_defaults(self, given: Mapping[str, str]) -> dict[str, str]:
        for name in sorted(given.keys() - self.variables.keys()):
            hint = text.suggest(name, self.variables) if self.variables else f"Declare it in {FILE}, under [variables]."
            raise InvalidInput(f"the recipe has no variable {name!r:.80}", hint)
        return self.variables | {name: checks.checked(name, _value, value) for name, value in given.items()}


def parse(fields: Mapping[str, Any]) -> Recipe:
    return Recipe(**_table(fields, _CHECKS, ""))


def _table(given: object, fields: Mapping[str, Check], where: str, *, required: Iterable[str] = ()) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InvalidInput(f"{where} in {FILE} is not a table", f"Give it {', '.join(fields)}.")
    prefix = f"{where}." if where else ""
    for name in sorted(given.keys() - fields.keys()):
        raise InvalidInput(f"{FILE} has no entry {prefix + name!r:.100}", text.suggest(name, fields))
    for name in sorted(set(required) - given.keys()):
        raise InvalidInput(f"{where} in {FILE} lacks {name}", "Add it.")
    return {name: checks.checked(prefix + name, fields[name], given[name], f" in {FILE}") for name in given}


def _named(value: object) -> dict[str, Any]:
    if not isinstance(value, dict) or len(value) > MAX_LISTED:
        raise ValueError(f"a table of at most {MAX_LISTED} entries")
    return value


def _line(value: object) -> str:
    if not isinstance(value, str) or len(value) > 1000:
        raise ValueError("text of at most 1000 characters")
    return value


def _value(value: object) -> str:
    value = str(value).lower() if isinstance(value, int | float) else value
    if not isinstance(value, str) or len(value) > MAX_VALUE or re.search("[\0\ud800-\udfff]", value):
        raise ValueError(f"text of at most {MAX_VALUE} characters")
    return value


def variable_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w{0,127}", name, re.ASCII):
        raise InvalidInput(f"{name!r:.80} cannot name a variable", "Use letters, digits and _.")
    return name


def _variables(value: object) -> dict[str, str]:
    for name in filter(_RESERVED.fullmatch, _named(value)):
        raise InvalidInput(f"the variable {name} in {FILE} is reserved", "Choose another name.")
    return {
        variable_name(name): checks.checked(f"variables.{name}", _value, default, f" in {FILE}")
        for name, default in _named(value).items()
    }


def _egress(value: object) -> Network | None:
    fields: dict[str, Check] = dict.fromkeys(("allow", "deny", "max_connections"), lambda each: each)
    given = _table(value, fields | {"max_bytes_per_second": checks.byte_count}, "egress")
    network = Network(mode="routed", **given)
    return network if network.allow else None


def _kind(value: object) -> object:
    if value not in get_args(Kind):
        raise ValueError(f"one of {', '.join(get_args(Kind))}")
    return value


def _expose(value: object) -> dict[str, Exposure]:
    fields: dict[str, Check] = {"service": checks.word, "port": checks.port, "kind": _kind}
    found = {}
    for name, each in _named(value).items():
        given = _table(each, fields, f"expose.{checked_name(name, 'what is exposed')}", required=["port"])
        found[name] = Exposure(given.get("service", name), given["port"], given.get("kind", "http"))
    return found


def _steps(where: str, *ways: str) -> Check:
    def one(given: object) -> Step:
        fields: dict[str, Check] = {"service": checks.word, "user": checks.user, "command": argv_of}
        fields = _table(
            given, fields | {"port": checks.port} if "port" in ways else fields, where, required=["service"]
        )
        if len(fields.keys() & ways) != 1:
            raise InvalidInput(f"each [[{where}]] in {FILE} takes one {' or one '.join(ways)}", "Give it one.")
        return Step(*map(fields.get, Step._fields))  # type: ignore[arg-type]

    def check(value: object) -> tuple[Step, ...]:
        listed = [value] if isinstance(value, dict) else value
        if not isinstance(listed, list) or len(listed) > MAX_LISTED:
            raise ValueError(f"at most {MAX_LISTED} tables, each headed [[{where}]]")
        return tuple(map(one, listed))

    return check


def _paths(value: object) -> list[str]:
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list) or len(listed) > MAX_LISTED or not all(map(_is_path, listed)):
        raise ValueError(f'a list of at most {MAX_LISTED} absolute paths, such as ["/var/log"]')
    return list(dict.fromkeys(listed))


def _is_path(value: object) -> bool:
    return isinstance(value, str) and value.startswith("/") and len(value) < 1000 and value.isprintable()


def _evidence(value: object) -> dict[str, list[str]]:
    listed = _named(value).items()
    return {service: checks.checked(f"evidence.{service}", _paths, paths, f" in {FILE}") for service, paths in listed}


def _time(value: object) -> float:
    if (seconds := checks.seconds(value)) > MAX_LIFETIME:
        raise ValueError("at most 365d")
    return seconds


_CHECKS: dict[str, Check] = {
    "description": _line,
    **{name: OPTIONS[name].check for name in ("cpus", "memory_mib", "disk_mib")},
    "lifetime": _time,
    "ready_timeout": _time,
    "variables": _variables,
    "egress": _egress,
    "expose": _expose,
    "ready": _steps("ready", "command", "port"),
    "personalize": _steps("personalize", "command"),
    "evidence": _evidence,
}
