"""A manifest's fields, checked. Every mistake is reported with the field that it is in."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fumehood.capabilities import payloads
from fumehood.config.options import OPTIONS
from fumehood.images import names
from fumehood.model import checks, text
from fumehood.model.checks import Check
from fumehood.model.errors import InvalidInput
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network, Secret

SOURCES = ("source", "source_path", "source_base64")
WASM, NATIVE = "wasm", "native"
VERSION = r"[0-9]{1,9}(?:\.[0-9]{1,9}){0,3}(?:-[0-9A-Za-z.-]{1,30})?"
ID = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}"

# A module has no place in this order.
_STRONGEST_FIRST = ("vm", "gvisor", "emulated", "process")
_MAX_FILES = 256


@dataclass(frozen=True, kw_only=True)
class Quotas:
    calls_per_minute: int | None = None
    calls_per_day: int | None = None
    cpu_seconds_per_day: float | None = None
    concurrent_calls: int | None = None
    per_caller: bool = False


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """`isolation` is all that it accepts. Each of `secrets` has a stand-in for its value."""

    id: str
    runtime: str
    version: str = "0.1.0"
    name: str = ""
    description: str = ""
    source: str | None = None
    source_path: str | None = None
    source_base64: str | None = None
    entry_point: str | None = None
    image: str | Image | None = None
    backend: str = "auto"
    isolation: tuple[str, ...] = (*_STRONGEST_FIRST, WASM)
    input_schema: Any = None
    output_schema: Any = None
    limits: dict[str, Any] = field(default_factory=dict)
    files: tuple[str, ...] = ()
    network: Network | None = None
    secrets: tuple[Secret, ...] = ()
    quotas: Quotas = Quotas()
    preload: bool = True

    @property
    def host_files(self) -> list[str]:
        return [each for each in self.files if each.startswith("/")]


class _Mistake(InvalidInput):
    """It names its field already."""


def _checked(name: str, check: Check, value: object) -> Any:
    try:
        return check(value)
    except _Mistake:
        raise
    except InvalidInput as error:
        raise _Mistake(f"in {name}, {error.cause}", error.hint) from None
    except ValueError as error:
        raise _Mistake(f"{name} cannot be {value!r:.80}", f"It must be {error}.") from None


def _table(prefix: str, value: object, checks: Mapping[str, Check]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"a table with any of {', '.join(checks)}")
    for name in (str(each) for each in value if each not in checks):
        raise _Mistake(f"there is no field {prefix + name!r:.80}", _nearest(name[:80], checks))
    return {name: _checked(prefix + name, checks[name], each) for name, each in value.items() if each is not None}


def _nearest(name: str, checks: Mapping[str, Check]) -> str:
    """It may be in the wrong table, which in TOML is easily done."""
    if name in _FIELDS:
        return f"{name} belongs at the top: in TOML, above the first [table]."
    for table, fields in (("limits", _LIMITS), ("quotas", _QUOTAS), ("network", _NETWORK)):
        if name in fields:
            return f"Did you mean '{table}.{name}'?"
    return text.suggest(name, checks)


def _matching(pattern: str, description: str) -> Check:
    def check(value: object) -> str:
        if not isinstance(value, str) or not re.fullmatch(pattern, value):
            raise ValueError(description)
        return value

    return check


def _text(most: int) -> Check:
    return _matching(rf"(?s).{{0,{most}}}", f"text of at most {most} characters")


def _isolation(value: object) -> tuple[str, ...]:
    kinds = checks.isolation(value)
    if not isinstance(value, str) or len(kinds) > 1 or kinds == (WASM,):
        return tuple(kinds)
    return (*_STRONGEST_FIRST[: _STRONGEST_FIRST.index(kinds[0]) + 1], *([WASM] if kinds == ("process",) else []))


def _schema(value: object) -> object:
    if not isinstance(value, dict | bool):
        raise ValueError("a JSON Schema, as a table")
    return value


def _listed(value: object) -> list[Any]:
    if not isinstance(listed := [value] if isinstance(value, str) else value, list | tuple):
        raise ValueError("a list")
    return list(listed)


def _files(value: object) -> tuple[str, ...]:
    paths = tuple(posixpath.normpath(re.sub(r"[\\/]+", "/", checks.word(each))) for each in _listed(value))
    if len(paths) > _MAX_FILES or any(path.split("/")[:2] in (["", ""], ["", "dev"], ["", "proc"]) for path in paths):
        raise ValueError(f"at most {_MAX_FILES} paths, with none that is /, or in /dev or /proc")
    return paths


def _image(value: object) -> str | Image:
    """A recipe with no base is on the runtime's own image, which stands here as `@`."""
    if isinstance(value, str):
        return names.canonical(value)
    steps = _table("image.", value, {"base": names.canonical} | dict.fromkeys(("apt", "pip", "npm", "run"), _listed))
    recipe = Image(steps.get("base", "@")).apt(steps.get("apt", []))
    recipe = recipe.pip(steps.get("pip", [])).npm(steps.get("npm", []))
    for command in steps.get("run", []):
        recipe = recipe.run(command)
    return recipe


def _secrets(value: object) -> tuple[Secret, ...]:
    if not isinstance(value, Mapping):  # It is not repeated, since it may have a value in it.
        raise InvalidInput("each variable must be given its hosts", 'Write API_KEY = ["api.example.com"].')
    if not all(isinstance(hosts, list) for hosts in value.values()):
        hint = 'Write API_KEY = ["api.example.com"]. A value never goes in a manifest.'
        raise InvalidInput("each variable must have a list of hosts", hint)
    return tuple(Network(secrets=[Secret(env, "(not given yet)", hosts) for env, hosts in value.items()]).secrets)


def _payload_size(value: object) -> int:
    if not 0 < (size := int(checks.byte_count(value))) <= payloads.MAX_BYTES:
        raise ValueError(f"from 1 byte to {text.format_size(payloads.MAX_BYTES)}")
    return size


_COUNT = checks.whole_number(1, 1 << 40)
_LIMITS: dict[str, Check] = {
    "timeout": checks.seconds,
    **{name: OPTIONS[name].check for name in ("cpus", "memory_mib", "disk_mib", "max_processes", "fuel")},
    **dict.fromkeys(("max_input_bytes", "max_output_bytes"), _payload_size),
}
_QUOTAS: dict[str, Check] = {
    **dict.fromkeys(("calls_per_minute", "calls_per_day"), _COUNT),
    "cpu_seconds_per_day": checks.seconds,
    "concurrent_calls": checks.whole_number(1, 1024),
    "per_caller": checks.switch,
}
_NETWORK: dict[str, Check] = dict.fromkeys(("allow", "deny"), _listed)
_FIELDS: dict[str, Check] = {
    "id": _matching(ID, "up to 100 letters, digits, dots, dashes and underscores, starting with a letter or a digit"),
    "name": _text(200),
    "description": _text(10_000),
    "version": _matching(VERSION, 'in quotes, such as "1.2.0" or "2.0.0-rc.1"'),
    "runtime": lambda value: checks.word(_text(100)(value)).lower(),
    "source": _matching(r"(?s).*", "text"),
    "source_path": checks.word,
    "source_base64": _matching(r"(?s).*", "text"),
    "entry_point": checks.word,
    "image": _image,
    "backend": checks.word,
    "isolation": _isolation,
    "input_schema": _schema,
    "output_schema": _schema,
    "limits": lambda value: _table("limits.", value, _LIMITS),
    "files": _files,
    "network": lambda value: Network(**_table("network.", value, _NETWORK)),
    "secrets": _secrets,
    "quotas": lambda value: Quotas(**_table("quotas.", value, _QUOTAS)),
    "preload": checks.switch,
}


def parse(fields: Mapping[str, Any]) -> Manifest:
    """Whether it has exactly one source is for the caller to check, since a stored one has none."""
    found = _table("", fields, _FIELDS)
    for name, example in (("id", "word-count"), ("runtime", "python")):
        if name not in found:
            raise InvalidInput(f"the field {name!r} is missing", f'Add {name} = "{example}".')
    manifest = Manifest(**found)
    if manifest.runtime == WASM:
        for name in ("image", "network", "secrets"):
            if found.get(name):
                raise InvalidInput(f"{name} does not apply to a WebAssembly module", "Leave it out.")
    elif "fuel" in manifest.limits:
        raise InvalidInput("limits.fuel applies only to a WebAssembly module", "Use limits.timeout.")
    is_module = manifest.runtime == WASM
    if manifest.backend != "auto" and (manifest.backend == WASM) != is_module:
        raise InvalidInput(f"the backend {manifest.backend} cannot run {manifest.runtime}", "Leave backend out.")
    if not any((kind == WASM) == is_module for kind in manifest.isolation):
        raise InvalidInput(f"isolation rules out every backend that runs {manifest.runtime}", "Leave it out.")
    return manifest
