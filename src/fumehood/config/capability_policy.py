"""`CapabilityPolicy`: the most that any manifest may ask for. `capabilities/permissions.py` applies it."""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from fumehood.config.options import OPTIONS
from fumehood.model import checks, text
from fumehood.model.checks import Check
from fumehood.model.errors import InvalidInput
from fumehood.model.policy import Network

KEY_PREFIXES = ("ssh-", "-----BEGIN")


@dataclass(frozen=True, kw_only=True)
class CapabilityPolicy:
    """The most that a capability may have, whatever it declares. `docs/guides/capabilities.md` has each field."""

    trusted_keys: Sequence[str | os.PathLike[str]] = ()
    files: Sequence[str | os.PathLike[str]] = ()
    allow: Sequence[str] = ("*",)
    deny: Sequence[str] = ()
    secrets: bool = True
    images: Sequence[str] = ("*",)
    builds: bool = True
    backends: Sequence[str] = ()
    timeout: float = 600.0
    cpus: int = 4
    memory_mib: int = 4096
    disk_mib: int = 8192
    max_processes: int = 4096

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            object.__setattr__(self, name, checks.checked(f"the policy's {name}", check, getattr(self, name)))


def _each(check: Check) -> Check:
    def every(value: object) -> tuple[object, ...]:
        listed = [value] if isinstance(value, str | os.PathLike) else value
        if not isinstance(listed, list | tuple):
            raise ValueError("a list")
        return tuple(map(check, listed))

    return every


def _path(value: object) -> str:
    return str(checks.host_path(os.path.expanduser(value) if isinstance(value, str) else value))


def _is_a_key(value: object) -> bool:
    return isinstance(value, str) and value.lstrip().startswith(KEY_PREFIXES)


_CHECKS: dict[str, Check] = {
    "trusted_keys": _each(lambda value: value if _is_a_key(value) else _path(value)),
    "files": _each(_path),
    "allow": lambda value: Network(value).allow,
    "deny": lambda value: Network(deny=value).deny,
    "secrets": checks.boolean,
    "images": _each(checks.string),
    "builds": checks.boolean,
    "backends": _each(checks.string),
    "timeout": checks.seconds,
    **{name: OPTIONS[name].check for name in ("cpus", "memory_mib", "disk_mib", "max_processes")},
}


def from_config(table: object) -> CapabilityPolicy:
    """Make a policy from a table in the config file, or from the same as JSON in a variable."""
    if isinstance(table, CapabilityPolicy):
        return table
    with suppress(ValueError):
        table = json.loads(table) if isinstance(table, str) else table
    if not isinstance(table, Mapping):
        raise ValueError("a CapabilityPolicy, or a table such as [capabilities] with memory_mib = 1024")
    known = {each.name for each in dataclasses.fields(CapabilityPolicy)}
    for name in table.keys() - known:
        raise InvalidInput(f"the policy for capabilities has no field {name!r}", text.suggest(name, known))
    policy = CapabilityPolicy(**table)
    for name in ("trusted_keys", "files"):
        for path in _each(str)(table.get(name, ())):
            if not _is_a_key(path) and not os.path.isabs(os.path.expanduser(path)):
                raise InvalidInput(f"the policy's {name} has the relative path {path!r}", "Write it from / or ~.")
    return policy
