"""A capability's manifest: its fields, and the check for each."""

import functools
import posixpath
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from fumehood.capabilities import payloads
from fumehood.config.options import OPTIONS
from fumehood.images import names
from fumehood.model import checks, tables, text
from fumehood.model.checks import Check
from fumehood.model.errors import InvalidInput
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network, Secret
from fumehood.model.values import NAME_PATTERN, NAME_RULE

SOURCES = ("source", "source_path", "source_base64")
WASM, NATIVE = "wasm", "native"
VERSION = r"[0-9]{1,9}(?:\.[0-9]{1,9}){0,3}(?:-[0-9A-Za-z.-]{1,30})?"

# WebAssembly's isolation is not comparable with these.
_STRONGEST_FIRST = ("vm", "gvisor", "emulated", "process")
_MAX_FILES = 256


def _suggest(name: str, choices: Iterable[str]) -> str:
    """Return a hint for an unknown field. In TOML it is easy to put a field in the wrong table."""
    if name in _FIELDS:
        return f"{name} belongs at the top: in TOML, above the first [table]."
    for table, fields in (("limits", _LIMITS), ("quotas", _QUOTAS), ("network", _NETWORK)):
        if name in fields:
            return f"Did you mean '{table}.{name}'?"
    return text.suggest(name, choices)


_table = functools.partial(tables.check_table, suggest=_suggest)
_id = tables.matching(NAME_PATTERN, NAME_RULE)
_text = tables.matching(r"(?s).*", "text")
_count = checks.integer(1, 1 << 40)


def _isolation(value: object) -> tuple[str, ...]:
    """Return the acceptable kinds. A single name is a minimum, so it also accepts every stronger kind."""
    kinds = checks.isolation(value)
    if not isinstance(value, str) or len(kinds) > 1 or kinds == (WASM,):
        return kinds
    return (*_STRONGEST_FIRST[: _STRONGEST_FIRST.index(kinds[0]) + 1], *([WASM] if kinds == ("process",) else []))


def _schema(value: object) -> object:
    if not isinstance(value, dict | bool):
        raise ValueError("a JSON Schema, as a table")
    return value


def _list(value: object) -> list[Any]:
    if not isinstance(items := [value] if isinstance(value, str) else value, list | tuple):
        raise ValueError("a list")
    return list(items)


def _files(value: object) -> tuple[str, ...]:
    paths = tuple(posixpath.normpath(re.sub(r"[\\/]+", "/", checks.string(each))) for each in _list(value))
    if len(paths) > _MAX_FILES or any(path.split("/")[:2] in (["", ""], ["", "dev"], ["", "proc"]) for path in paths):
        raise ValueError(f"at most {_MAX_FILES} paths, with none that is /, or in /dev or /proc")
    return paths


def _image(value: object) -> str | Image:
    """Return an image name or a recipe. The base `@` is a placeholder for the language's image."""
    if isinstance(value, str):
        return names.canonical(value)
    steps = _table("image.", value, {"base": names.canonical} | dict.fromkeys(("apt", "pip", "npm", "run"), _list))
    recipe = Image(steps.get("base", "@")).apt(steps.get("apt", [])).pip(steps.get("pip", [])).npm(steps.get("npm", []))
    return functools.reduce(Image.run, steps.get("run", []), recipe)


def _secrets(value: object) -> tuple[Secret, ...]:
    # The error must not quote the table, which may hold a secret's value by mistake.
    if not isinstance(value, Mapping) or not all(isinstance(hosts, list) for hosts in value.values()):
        hint = 'Write API_KEY = ["api.example.com"]. A value never goes in a manifest.'
        raise InvalidInput("each variable must have a list of hosts", hint)
    return tuple(Network(secrets=[Secret(env, "(not given yet)", hosts) for env, hosts in value.items()]).secrets)


@dataclass(frozen=True, kw_only=True)
class Quotas:
    calls_per_minute: Annotated[int | None, _count] = None
    calls_per_day: Annotated[int | None, _count] = None
    cpu_seconds_per_day: Annotated[float | None, checks.seconds] = None
    concurrent_calls: Annotated[int | None, checks.integer(1, 1024)] = None
    per_caller: Annotated[bool, checks.boolean] = False


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """A validated manifest. `isolation` lists every acceptable kind, and `secrets` have placeholder values."""

    id: Annotated[str, _id]
    runtime: Annotated[str, lambda value: checks.string(tables.short_text(100)(value)).lower()]
    version: Annotated[str, tables.matching(VERSION, 'in quotes, such as "1.2.0" or "2.0.0-rc.1"')] = "0.1.0"
    name: Annotated[str, tables.short_text(200)] = ""
    description: Annotated[str, tables.short_text(10_000)] = ""
    source: Annotated[str | None, _text] = None
    source_path: Annotated[str | None, checks.string] = None
    source_base64: Annotated[str | None, _text] = None
    entry_point: Annotated[str | None, checks.string] = None
    image: Annotated[str | Image | None, _image] = None
    backend: Annotated[str, checks.string] = "auto"
    isolation: Annotated[tuple[str, ...], _isolation] = (*_STRONGEST_FIRST, WASM)
    input_schema: Annotated[Any, _schema] = None
    output_schema: Annotated[Any, _schema] = None
    limits: Annotated[dict[str, Any], lambda value: _table("limits.", value, _LIMITS)] = field(default_factory=dict)
    files: Annotated[tuple[str, ...], _files] = ()
    network: Annotated[Network | None, lambda value: Network(**_table("network.", value, _NETWORK))] = None
    secrets: Annotated[tuple[Secret, ...], _secrets] = ()
    quotas: Annotated[Quotas, lambda value: Quotas(**_table("quotas.", value, _QUOTAS))] = Quotas()
    preload: Annotated[bool, checks.boolean] = True

    @property
    def host_files(self) -> list[str]:
        return [path for path in self.files if path.startswith("/")]


_FIELDS, _QUOTAS = tables.checks_of(Manifest), tables.checks_of(Quotas)
_NETWORK: dict[str, Check] = dict.fromkeys(("allow", "deny"), _list)
_LIMITS: dict[str, Check] = {
    "timeout": checks.seconds,
    **{name: OPTIONS[name].check for name in ("cpus", "memory_mib", "disk_mib", "max_processes", "fuel")},
    **dict.fromkeys(("max_input_bytes", "max_output_bytes"), checks.size(1, payloads.MAX_BYTES)),
}


def parse(fields: Mapping[str, Any]) -> Manifest:
    """Validate a manifest. The caller checks that it has exactly one source, because a stored manifest has none."""
    manifest = Manifest(**_table("", fields, _FIELDS, ("id", "runtime")))
    if is_module := manifest.runtime == WASM:
        for name in ("image", "network", "secrets"):
            if getattr(manifest, name):
                raise InvalidInput(f"{name} does not apply to a WebAssembly module", "Leave it out.")
    elif "fuel" in manifest.limits:
        raise InvalidInput("limits.fuel applies only to a WebAssembly module", "Use limits.timeout.")
    if manifest.backend != "auto" and (manifest.backend == WASM) != is_module:
        raise InvalidInput(f"the backend {manifest.backend} cannot run {manifest.runtime}", "Leave backend out.")
    if not any((kind == WASM) == is_module for kind in manifest.isolation):
        raise InvalidInput(f"isolation rules out every backend that runs {manifest.runtime}", "Leave it out.")
    return manifest
