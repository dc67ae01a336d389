"""Loads the configuration. Arguments win over `FUMEHOOD_*` variables, which win over `config.toml`."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

from fumehood.config.fields import declared
from fumehood.config.host import HostConfig
from fumehood.config.options import OPTIONS, SandboxOptions
from fumehood.config.server import ServerConfig
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, NotFound

_DECLARED = declared(HostConfig) | declared(ServerConfig) | OPTIONS
SETTINGS = {name: each.check for name, each in _DECLARED.items() if each.in_config}
_VARIABLES = {f"FUMEHOOD_{name.upper()}": name for name in SETTINGS.keys() - {"languages"}}


class Config(NamedTuple):
    host: HostConfig
    server: ServerConfig
    options: SandboxOptions
    explicit: frozenset[str]  # The names of everything that was set.


def load(arguments: Mapping[str, Any] | None = None, config_file: str | None = None) -> Config:
    """Load everything. `arguments` may have any setting or option, and other names in it are ignored."""
    arguments = arguments or {}
    values = _read_file(config_file or os.environ.get("FUMEHOOD_CONFIG"))
    for variable, name in _VARIABLES.items():
        if value := os.environ.get(variable):
            values[name] = checks.checked(variable, SETTINGS[name], value)
    for name, value in arguments.items():
        if name in SETTINGS and name not in OPTIONS and value is not None:
            values[name] = checks.checked(name, SETTINGS[name], value)

    def values_of(kind: type) -> dict[str, Any]:
        return {name: values[name] for name in values.keys() & declared(kind)}

    defaults = values_of(SandboxOptions)
    options = SandboxOptions(**defaults, explicit=frozenset(defaults)).with_arguments(arguments)
    host, server = HostConfig(**values_of(HostConfig)), ServerConfig(**values_of(ServerConfig))
    return Config(host, server, options, options.explicit.union(values))


def from_flags(flags: Mapping[str, Any]) -> Config:
    """Load everything for a command, whose parsed flags have the settings' names."""
    return load(flags, flags["config"])


def _read_file(named: str | None) -> dict[str, Any]:
    path = Path(named) if named else platformdirs.user_config_path("fumehood") / "config.toml"
    if not named and not os.path.exists(path):
        return {}
    try:
        table = text.parse_toml(text.decode(path.read_bytes(), str(path)), str(path))
    except FileNotFoundError:
        raise NotFound(f"there is no config file at {path}", "Check --config and FUMEHOOD_CONFIG.") from None
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}", "Check the path and its permissions.") from None
    values = {}
    for name, value in table.items():
        if name not in SETTINGS:
            raise InvalidInput(f"{path} has no setting {name!r}", text.suggest(name, SETTINGS))
        check: Callable[..., Any] = SETTINGS[name]
        if check in (checks.config_path, checks.config_paths):
            check = functools.partial(check, start=path.parent)
        values[name] = checks.checked(name, check, value, f" in {path}")
    return values
