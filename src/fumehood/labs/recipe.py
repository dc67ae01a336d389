"""`lab.toml`: a lab's settings besides its Compose project. `docs/guides/labs.md` describes each field."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple, get_args

from fumehood.config.options import DOCKER_DEFAULTS, OPTIONS
from fumehood.labs.values import Kind
from fumehood.model import checks, tables, text
from fumehood.model.checks import Check
from fumehood.model.errors import InvalidInput
from fumehood.model.image_spec import argv_of
from fumehood.model.policy import Network
from fumehood.model.tables import check_field, check_table
from fumehood.model.values import checked_name

FILE = "lab.toml"
MAX_LISTED, MAX_VALUE = 64, 8192
MAX_LIFETIME = 365 * 86400

# These variables would control Docker's programs, or be mistaken for ones that the host sets.
_RESERVED = re.compile(r"(COMPOSE|DOCKER|LAB|FUMEHOOD|LD)_.*|PATH|HOME")


class Exposure(NamedTuple):
    service: str
    port: int
    kind: Kind = "http"


class Step(NamedTuple):
    """A command to run in a service's container or, in a readiness check, a port that must answer."""

    service: str
    command: list[str] | None = None
    port: int | None = None
    user: str | None = None


def variable_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w{0,127}", name, re.ASCII):
        raise InvalidInput(f"{name!r:.80} cannot name a variable", "Use letters, digits and _.")
    return name


def _entries(value: object) -> dict[str, Any]:
    if not isinstance(value, dict) or len(value) > MAX_LISTED:
        raise ValueError(f"a table of at most {MAX_LISTED} entries")
    return value


def _value(value: object) -> object:
    check = tables.matching(f"[^\0\ud800-\udfff]{{0,{MAX_VALUE}}}", f"text of at most {MAX_VALUE} characters")
    return check(str(value).lower() if isinstance(value, int | float) else value)


def _variables(value: object) -> dict[str, str]:
    for name in filter(_RESERVED.fullmatch, defaults := _entries(value)):
        raise InvalidInput(f"the variable {name} is reserved", "Choose another name.")
    return {variable_name(name): check_field(f"variables.{name}", _value, each) for name, each in defaults.items()}


def _egress(value: object) -> Network | None:
    fields: dict[str, Check] = dict.fromkeys(("allow", "deny", "max_connections"), lambda each: each)
    fields["max_bytes_per_second"] = checks.byte_count
    network = Network(mode="routed", **check_table("egress.", value, fields))
    return network if network.allow else None


def _expose(value: object) -> dict[str, Exposure]:
    kind = tables.matching("|".join(get_args(Kind)), f"one of {', '.join(get_args(Kind))}")
    fields: dict[str, Check] = {"service": checks.string, "port": checks.port, "kind": kind}

    def check(name: str, entry: object) -> Exposure:
        where = f"expose.{checked_name(name, 'an exposed port')}"
        table = check_field(where, lambda each: check_table(f"{where}.", each, fields, ["port"]), entry)
        return Exposure(**{"service": name} | table)

    return {name: check(name, entry) for name, entry in _entries(value).items()}


def _steps(where: str, **actions: Check) -> Check:
    """Return the check for a list of steps, each of which has exactly one of the `actions`."""
    fields: dict[str, Check] = {"service": checks.string, "user": checks.user, **actions}

    def check(value: object) -> tuple[Step, ...]:
        entries = [value] if isinstance(value, dict) else value
        if not isinstance(entries, list) or len(entries) > MAX_LISTED:
            raise ValueError(f"at most {MAX_LISTED} tables, each headed [[{where}]]")
        steps = [check_table(f"{where}.", entry, fields, ["service"]) for entry in entries]
        if any(len(step.keys() & actions) != 1 for step in steps):
            raise InvalidInput(f"each [[{where}]] takes one {' or one '.join(actions)}", "Give it exactly one.")
        return tuple(Step(**step) for step in steps)

    return check


def _paths(value: object) -> list[str]:
    paths = [value] if isinstance(value, str) else value
    if not isinstance(paths, list) or len(paths) > MAX_LISTED or not all(map(_is_path, paths)):
        raise ValueError(f'a list of at most {MAX_LISTED} absolute paths, such as ["/var/log"]')
    return list(dict.fromkeys(paths))


def _is_path(value: object) -> bool:
    return isinstance(value, str) and value.startswith("/") and len(value) < 1000 and value.isprintable()


def _evidence(value: object) -> dict[str, list[str]]:
    return {service: check_field(f"evidence.{service}", _paths, paths) for service, paths in _entries(value).items()}


def _duration(value: object) -> float:
    if (seconds := checks.seconds(value)) > MAX_LIFETIME:
        raise ValueError("at most 365d")
    return seconds


@dataclass(frozen=True, kw_only=True)
class Recipe:
    description: Annotated[str, tables.short_text(1000)] = ""
    cpus: Annotated[int, OPTIONS["cpus"].check] = 1
    memory_mib: Annotated[int, OPTIONS["memory_mib"].check] = DOCKER_DEFAULTS["memory_mib"]
    disk_mib: Annotated[int, OPTIONS["disk_mib"].check] = DOCKER_DEFAULTS["disk_mib"]
    lifetime: Annotated[float, _duration] = 3600.0
    ready_timeout: Annotated[float, _duration] = 600.0
    variables: Annotated[dict[str, str], _variables] = field(default_factory=dict)
    egress: Annotated[Network | None, _egress] = None
    expose: Annotated[dict[str, Exposure], _expose] = field(default_factory=dict)
    ready: Annotated[tuple[Step, ...], _steps("ready", command=argv_of, port=checks.port)] = ()
    personalize: Annotated[tuple[Step, ...], _steps("personalize", command=argv_of)] = ()
    evidence: Annotated[dict[str, list[str]], _evidence] = field(default_factory=dict)

    def check_services(self, services: Iterable[str]) -> None:
        named = {each.service for each in self.expose.values()}.union(self.evidence)
        named |= {step.service for step in self.ready + self.personalize}
        for name in sorted(named - set(services)):
            raise InvalidInput(f"{FILE} names {name!r:.80}, which is not a service", text.suggest(name, services))

    def with_defaults(self, given: Mapping[str, str]) -> dict[str, str]:
        for name in sorted(given.keys() - self.variables.keys()):
            hint = text.suggest(name, self.variables) if self.variables else f"Declare it in {FILE}, under [variables]."
            raise InvalidInput(f"the recipe has no variable {name!r:.80}", hint)
        return self.variables | {name: checks.checked(name, _value, value) for name, value in given.items()}


def parse(fields: Mapping[str, Any]) -> Recipe:
    try:
        return Recipe(**check_table("", fields, tables.checks_of(Recipe)))
    except InvalidInput as error:
        raise InvalidInput(f"{FILE}: {error.cause}", error.hint) from None
