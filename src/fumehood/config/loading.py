"""Settings: arguments first, then `FUMEHOOD_*` variables, then `config.toml`."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any

import platformdirs

from fumehood.config import capability_policy, options
from fumehood.config.capability_policy import CapabilityPolicy
from fumehood.config.options import Options
from fumehood.config.server import ServerOptions, Tenancy
from fumehood.model import checks, image_spec, languages, text
from fumehood.model.checks import Check
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.model.languages import Language
from fumehood.model.policy import Network, addresses

if TYPE_CHECKING:
    from fumehood.backends import Placer

DOCKER = "@docker"
ROOM_FOR_DOCKER: dict[str, Any] = {"memory_mib": 1024, "disk_mib": 4096, "max_processes": 4096}


@dataclass(frozen=True, kw_only=True)
class Settings(Options, ServerOptions):
    """A sandbox's options, and what belongs to the host."""

    home: Path
    firecracker: Path | None = None
    jailer: Path | None = None
    qemu: Path | None = None
    runsc: Path | None = None
    kernel: Path | None = None
    debian_mirror: str | None = None
    firecracker_mirror: str = "https://github.com/firecracker-microvm/firecracker/releases/download"
    registry_mirror: str | None = None
    insecure_registries: tuple[str, ...] = ()
    max_image_bytes: int = 32 << 30
    build_allow: tuple[str, ...] = ("*",)
    build_memory_mib: int = 2048
    build_disk_mib: int = 16384
    build_timeout: float = 3600.0
    dns_servers: tuple[tuple[str, int], ...] = ()
    netd_socket: Path = Path("/run/fumehood/netd.sock")
    netd_jailer: bool = False
    boot_timeout: float = 120.0
    languages: tuple[Language, ...] = ()
    capabilities: CapabilityPolicy | None = None
    keep_logs: bool = False
    unsafe_no_jail: bool = False
    audit: bool = False
    tenancy: Tenancy | None = None  # Only a server's sandboxes have one. They can be made to outlive it.
    ray_address: str | None = None
    ray_cpu_share: float = 1.0
    placer: "Placer | None" = None  # What puts machines on a cluster's nodes, and not on this host.
    asked: frozenset[str] = frozenset()  # Those that were set, however. The rest are defaults.
    passed: frozenset[str] = frozenset()  # Those of them that the call itself set.


def _path(value: object) -> Path:
    return Path(os.path.abspath(os.path.expanduser(checks.word(value))))


def _dns_servers(value: object) -> tuple[tuple[str, int], ...]:
    listed = value.replace(",", " ").split() if isinstance(value, str) else value
    with suppress(ValueError):
        if isinstance(listed, list):
            places = [addresses.split_port(checks.word(each)) for each in listed]
            return tuple((str(ip_address(host)), checks.port(port or 53)) for host, port in places)
    raise ValueError('a list of addresses, such as ["192.0.2.53", "127.0.0.1:5353"]')


def _words(value: object) -> tuple[str, ...]:
    listed = value.replace(",", " ").split() if isinstance(value, str) else value
    with suppress(ValueError):
        if isinstance(listed, list):
            return tuple(checks.word(each).lower() for each in listed)
    raise ValueError('a list, such as ["registry.example.com:5000"]')


def _rules(value: object) -> tuple[str, ...]:
    return tuple(Network(_words(value)).allow)


def _mirror(value: object) -> str:
    if not (found := re.fullmatch(r"(https?://)?([\w.:\[\]-]+(?:/[\w./-]*)?)", checks.word(value), re.ASCII)):
        raise ValueError("an address such as https://mirror.example.com")
    return (found[1] or "https://") + found[2].rstrip("/")


def _domain(value: object) -> str:
    with suppress(ValueError):
        if isinstance(name := addresses.parse_host(checks.word(value)), str):
            return name
    raise ValueError("a name such as sandboxes.example.net")


def _share(value: Any) -> float:
    with suppress(ValueError, TypeError):
        if not isinstance(value, bool) and 0.001 <= float(value) <= 1:
            return float(value)
    raise ValueError("a number from 0.001 to 1")


CHECKS: dict[str, Check] = options.CHECKS | {
    "image": image_spec.name_or_recipe,
    "home": _path,
    "firecracker": _path,
    "jailer": _path,
    "qemu": _path,
    "runsc": _path,
    "kernel": _path,
    "debian_mirror": checks.word,
    "firecracker_mirror": checks.word,
    "registry_mirror": _mirror,
    "insecure_registries": _words,
    "max_image_bytes": checks.byte_count,
    "build_allow": _rules,
    "build_memory_mib": options.CHECKS["memory_mib"],
    "build_disk_mib": options.CHECKS["disk_mib"],
    "build_timeout": checks.seconds,
    "dns_servers": _dns_servers,
    "netd_socket": _path,
    "boot_timeout": checks.seconds,
    "languages": languages.from_config,
    "capabilities": capability_policy.from_config,
    "keep_logs": checks.switch,
    "unsafe_no_jail": checks.switch,
    "audit": checks.switch,
    "netd_jailer": checks.switch,
    "listen_host": checks.listening_address,
    "listen_port": checks.whole_number(0, 65535),
    "tls_certificate": _path,
    "tls_key": _path,
    "insecure_http": checks.switch,
    "database_url": checks.word,
    "port_domain": _domain,
    "allow_weak_isolation": checks.switch,
    "unsafe_emulated_labs": checks.switch,
    "tenant_backends": _words,
    "tenant_allow": _rules,
    "tenant_deny": lambda value: tuple(Network(deny=_words(value)).deny),
    "host_sandboxes": checks.whole_number(1, 1 << 20),
    "host_memory_mib": options.CHECKS["memory_mib"],
    "ray_address": checks.word,
    "ray_cpu_share": _share,
    "queue_timeout": checks.seconds,
    "max_request_bytes": checks.byte_count,
}
# These describe one call, so no setting changes them behind its back.
_ARGUMENTS_ONLY = {"env", "fuel", "workspace", "ignore", "mounts", "network", "lifetime", "idle_timeout", "on_expiry"}
_FILE_ONLY = {"languages"}


def load(arguments: Mapping[str, Any], config_file: str | None = None) -> Settings:
    values = {}
    path, from_file = _read_file(config_file or os.environ.get("FUMEHOOD_CONFIG"))
    for name, value in from_file.items():
        if name not in CHECKS.keys() - _ARGUMENTS_ONLY:
            raise InvalidInput(f"{path} has no setting {name!r}", text.suggest(name, CHECKS.keys() - _ARGUMENTS_ONLY))
        if CHECKS[name] is _path and isinstance(value, str) and value.strip():
            value = str(path.parent / os.path.expanduser(value))
        values[name] = checks.checked(name, CHECKS[name], value, f" in {path}")
    for name in CHECKS.keys() - _ARGUMENTS_ONLY - _FILE_ONLY:
        variable = f"FUMEHOOD_{name.upper()}"
        if value := os.environ.get(variable):
            values[name] = checks.checked(variable, CHECKS[name], value)
    for name, value in arguments.items():
        if value is not None:
            values[name] = checks.checked(name, CHECKS[name], value)
    if "home" not in values:
        values["home"] = platformdirs.user_data_path("fumehood")
    passed = frozenset(name for name, value in arguments.items() if value is not None)
    return with_room_for_the_image(Settings(**values, asked=frozenset(values), passed=passed))


def runs_docker(settings: Settings) -> bool:
    image = settings.image
    return (image._base if isinstance(image, image_spec.Image) else image) == DOCKER


def with_room_for_the_image(settings: Settings) -> Settings:
    if not runs_docker(settings):
        return settings
    return replace(settings, **{name: value for name, value in ROOM_FOR_DOCKER.items() if name not in settings.asked})


def is_a_tenants(settings: Settings) -> bool:
    """Whether they are for someone whom the host's owner does not trust."""
    return settings.tenancy is not None and not settings.tenancy.is_operator


def from_flags(flags: Mapping[str, Any]) -> Settings:
    return load({name: value for name, value in flags.items() if name in CHECKS}, flags["config"])


def _read_file(named: str | None) -> tuple[Path, dict[str, Any]]:
    path = Path(named) if named else platformdirs.user_config_path("fumehood") / "config.toml"
    if not named and not os.path.exists(path):
        return path, {}
    try:
        return path, text.parse_toml(text.decode(path.read_bytes(), str(path)), str(path))
    except FileNotFoundError:
        raise NotFound(f"there is no config file at {path}", "Check --config and FUMEHOOD_CONFIG.") from None
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}", "Check the path and its permissions.") from None
