"""The host's configuration: where things are stored, which programs to use, and the limits on builds."""

import re
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import platformdirs

from fumehood.config import capability_policy
from fumehood.config.capability_policy import CapabilityPolicy
from fumehood.config.fields import Flag, option
from fumehood.model import checks
from fumehood.model.languages import Language, from_config
from fumehood.model.policy import addresses


def _dns_servers(value: object) -> tuple[tuple[str, int], ...]:
    with suppress(ValueError):
        servers = map(addresses.split_port, checks.string_list(value))
        return tuple((str(ip_address(host)), checks.port(port or 53)) for host, port in servers)
    raise ValueError('a list of addresses, such as ["192.0.2.53", "127.0.0.1:5353"]')


def _mirror(value: object) -> str:
    if not (found := re.fullmatch(r"(https?://)?([\w.:\[\]-]+(?:/[\w./-]*)?)", checks.string(value), re.ASCII)):
        raise ValueError("an address such as https://mirror.example.com")
    return (found[1] or "https://") + found[2].rstrip("/")


def _share(value: Any) -> float:
    with suppress(ValueError, TypeError):
        if not isinstance(value, bool) and 0.001 <= float(value) <= 1:
            return float(value)
    raise ValueError("a number from 0.001 to 1")


def _program(name: str) -> Any:
    return option(None, checks.config_path, f"The path of {name}.", default_text="searched for")


@dataclass(frozen=True, kw_only=True)
class HostConfig:
    home: Path = option(
        lambda: platformdirs.user_data_path("fumehood"),
        checks.config_path,
        "The directory in which everything is stored.",
        default_text="~/.local/share/fumehood",
    )
    firecracker: Path | None = _program("Firecracker")
    jailer: Path | None = _program("Firecracker's jailer")
    qemu: Path | None = _program("QEMU")
    runsc: Path | None = _program("gVisor's runsc")
    kernel: Path | None = option(
        None,
        checks.config_path,
        "Your own guest kernel: a vmlinux, a bzImage or an arm64 Image.",
        default_text="Debian's",
    )
    debian_mirror: str | None = option(None, checks.string, "The URL of a Debian mirror.", default_text="mmdebstrap's")
    firecracker_mirror: str = option(
        "https://github.com/firecracker-microvm/firecracker/releases/download",
        checks.string,
        "A URL with the same layout as Firecracker's releases. The checksum still applies.",
        default_text="the official releases",
    )
    registry_mirror: str | None = option(None, _mirror, "A registry to ask in place of Docker Hub.")
    insecure_registries: tuple[str, ...] = option(
        (), checks.string_list, "The registries that may use plain HTTP, each as `HOST[:PORT]`."
    )
    max_image_bytes: int = option(
        32 << 30, checks.byte_count, "The limit on one image's unpacked size.", default_text="32 GiB"
    )
    max_volume_bytes: int = option(
        16 << 30,
        checks.byte_count,
        "The limit on one volume's size. A sandbox whose `disk_mib` is larger may write that much.",
        default_text="16 GiB",
    )
    max_build_cache_bytes: int = option(
        4 << 30,
        checks.byte_count,
        "The limit on all that `RUN --mount=type=cache` keeps between builds, for each tenant.",
        default_text="4 GiB",
    )
    build_allow: tuple[str, ...] = option(
        ("*",), checks.allow_rules, "The hosts that a build's steps may reach.", default_text="any public host"
    )
    build_memory_mib: int = option(
        2048, checks.memory_mib, "The memory in MiB for a build.", Flag("build", "SIZE", ("-m", "--memory"))
    )
    build_disk_mib: int = option(
        16384, checks.disk_mib, "The disk in MiB for a build.", Flag("build", "SIZE", ("--disk",))
    )
    build_timeout: float = option(
        3600.0, checks.seconds, "Seconds that each step of a build may take.", Flag("build", "TIME", ("--timeout",))
    )
    dns_servers: tuple[tuple[str, int], ...] = option(
        (),
        _dns_servers,
        "The DNS servers that resolve sandboxes' names, as `ADDRESS[:PORT]`.",
        default_text="the host's",
    )
    netd_socket: Path = option(
        Path("/run/fumehood/netd.sock"), checks.config_path, "Where netd listens.", Flag("netd", "PATH", ("--socket",))
    )
    netd_jailer: bool = option(
        False, checks.boolean, "Have netd start each Firecracker under a uid of its own.", Flag("serve")
    )
    ray_cpu_share: float = option(1.0, _share, "How much of one Ray CPU a sandbox's CPU reserves, from 0.001 to 1.")
    boot_timeout: float = option(120.0, checks.seconds, "Seconds that a sandbox may take to start.")
    prestart: int = option(
        2, checks.integer(0, 64), "How many sandboxes to start ahead once a process repeats `run` or `exec`."
    )
    languages: tuple[Language, ...] = option((), from_config, "Your own languages. Only the file can set this.")
    capabilities: CapabilityPolicy | None = option(
        None, capability_policy.from_config, "The most that a capability's manifest may ask for."
    )
    remote: bool | None = option(
        None, checks.boolean, "Send `fumehood run`, `shell` and `image` to the server too.", default_text="unset"
    )
    audit: bool = option(False, checks.boolean, "Write the audit log. A server always does.")
    keep_logs: bool = option(False, checks.boolean, "Keep each sandbox's logs in `logs/` in the home.", Flag("logs"))
    unsafe_no_jail: bool = option(False, checks.boolean, "Run each VMM with all of the caller's rights, in no jail.")
