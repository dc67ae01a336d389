"""Containers, images and networks in the shapes that Docker's clients read."""

import os
import shlex
import time

from fumehood._util import platforms
from fumehood.model.encoding import Fields
from fumehood.network.switch import BLOCK
from fumehood.server.docker import limits
from fumehood.server.docker.container import Container, MountPoint
from fumehood.server.docker.filters import format_time
from fumehood.server.docker.images import Image
from fumehood.server.docker.networks import DockerNetworkService, Network, long_id

DRIVER = "fumehood"

_UNITS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


def summary(container: Container, networks: DockerNetworkService) -> Fields:
    ports: list[Fields] = []
    for port, bindings in _ports(container).items():
        number, _, kind = port.partition("/")
        private = {"PrivatePort": int(number) if number.isdecimal() else 0, "Type": kind}
        ports += [private | {"IP": e["HostIp"], "PublicPort": int(e["HostPort"])} for e in bindings or ()] or [private]
    return {
        "Id": container.id,
        "Names": [f"/{container.name}"],
        "Image": container.config.image,
        "ImageID": container.stored.image_id,
        "Command": shlex.join(container.argv),
        "Created": container.stored.created // 10**9,
        "Ports": ports,
        "Labels": container.config.labels,
        "State": container.status,
        "Status": _status_text(container),
        "HostConfig": {"NetworkMode": container.host_config.network_mode},
        "NetworkSettings": {"Networks": _endpoints(container, networks)},
        "Mounts": _mounts(container),
    }


def details(container: Container, networks: DockerNetworkService, exec_ids: list[str]) -> Fields:
    config = container.config.fields()
    config |= {name: None for name in ("Cmd", "Volumes") if not config[name]}
    absent = [name for name in ("ExposedPorts", "Healthcheck", "StopSignal") if not config[name]]
    absent += ["StopTimeout"] * (config["StopTimeout"] is None)
    settings = {"Bridge": "", "SandboxID": "", "SandboxKey": "", "Ports": _ports(container), **_address("")}
    sandbox = container.sandbox if container.is_running else None
    return {
        "Id": container.id,
        "Name": f"/{container.name}",
        "Created": format_time(container.stored.created),
        "Path": container.argv[0],
        "Args": container.argv[1:],
        "State": _state(container),
        "Image": container.stored.image_id,
        "RestartCount": container.state.restart_count,
        "Driver": DRIVER,
        "Platform": "linux",
        **dict.fromkeys(("ResolvConfPath", "HostnamePath", "HostsPath", "LogPath", "AppArmorProfile"), ""),
        "ExecIDs": exec_ids or None,
        "HostConfig": container.host_config.fields() | {"Privileged": False, "Runtime": limits.RUNTIME},
        "GraphDriver": {"Name": DRIVER, "Data": {k: str(v) for k, v in sandbox.meta.shape.items()} if sandbox else {}},
        "Mounts": _mounts(container),
        "Config": {name: value for name, value in config.items() if name not in absent} | {"Domainname": ""},
        "NetworkSettings": settings | {"Networks": _endpoints(container, networks)},
    }


def _state(container: Container) -> Fields:
    state, status = container.state, container.status
    fields = {
        "Status": status,
        "Running": status in ("running", "paused", "restarting"),
        "Paused": status == "paused",
        "Restarting": status == "restarting",
        "OOMKilled": state.out_of_memory,
        "Dead": False,
        "Pid": state.pid,
        "ExitCode": state.exit_code,
        "Error": state.error,
        "StartedAt": format_time(state.started),
        "FinishedAt": format_time(state.finished),
    }
    if health := state.health:
        fields["Health"] = {"Status": health.status, "FailingStreak": health.failing_streak, "Log": health.log}
    return fields


def _status_text(container: Container) -> str:
    state = container.state
    if state.status == "created":
        return "Created"
    if not container.is_running:
        return f"{state.status.title()} ({state.exit_code}) {_age(state.finished)} ago"
    health = state.health and state.health.status.replace("starting", "health: starting")
    note = "Paused" if container.status == "paused" else health
    return f"Up {_age(state.started)}" + (f" ({note})" if note else "")


def _age(since_ns: int) -> str:
    seconds = (time.time_ns() - since_ns) // 10**9
    for unit, size in _UNITS:
        if (count := seconds // size) > 0:
            return f"{count} {unit}{'s' * (count > 1)}"
    return "Less than a second"


def _ports(container: Container) -> dict[str, list[dict[str, str]] | None]:
    found: dict[str, list[dict[str, str]] | None] = dict.fromkeys(container.config.exposed_ports)
    for port, bindings in container.state.ports.items():
        found[port] = [{"HostIp": host, "HostPort": str(number)} for host, number in bindings]
    return found if container.is_running else {}


def _mounts(container: Container) -> list[Fields]:
    def describe(mount: MountPoint) -> Fields:
        fields = {"Type": mount.type, "Destination": mount.target, "Mode": mount.mode, "RW": not mount.read_only}
        if mount.type == "volume":
            return fields | {"Name": mount.source, "Source": "", "Driver": "local", "Propagation": ""}
        return fields | {"Source": mount.source, "Propagation": "rprivate"}

    return [describe(each) for each in container.mounts if each.target not in container.host_config.tmpfs]


def _address_of(container: Container) -> str:
    sandbox = container.sandbox if container.is_running else None
    member = sandbox.controller.member if sandbox and not sandbox.gone else None
    return str(member.port.address) if member else ""


def _address(address: str) -> Fields:
    fields = dict.fromkeys(("EndpointID", "Gateway", "MacAddress", "GlobalIPv6Address", "IPv6Gateway"), "")
    return fields | {"IPAddress": address, "IPPrefixLen": BLOCK.prefixlen if address else 0, "GlobalIPv6PrefixLen": 0}


def _endpoints(container: Container, networks: DockerNetworkService) -> Fields:
    def describe(network: Network | None, aliases: list[str]) -> Fields:
        is_private = bool(network and network.record)
        fields = {"NetworkID": network.id if network else "", "Aliases": aliases or None}
        fields["DNSNames"] = list(dict.fromkeys([container.name, *aliases, container.short_id])) if is_private else None
        fields |= dict.fromkeys(("IPAMConfig", "Links", "DriverOpts"))
        return fields | _address(_address_of(container) if is_private else "")

    return {name: describe(networks.get(name), aliases) for name, aliases in container.stored.networks.items()}


def stats(container: Container, before: Fields | None) -> Fields:
    """Measure a container's sandbox, which includes its kernel. `before` is the last measurement."""
    sandbox = container.sandbox if container.is_running else None
    cpu_time, usage, limit = 0.0, 0, 0
    if sandbox and not sandbox.gone:
        controller = sandbox.controller
        cpu_time, limit = controller.cpu_time(), controller.options.memory_mib << 20
        usage = controller.machine.memory_in_use() if controller.machine else 0
    cpus = os.cpu_count() or 1
    cpu = {"cpu_usage": {"total_usage": int(cpu_time * 1e9)}, "system_cpu_usage": time.monotonic_ns() * cpus}
    return {
        "id": container.id,
        "name": f"/{container.name}",
        "read": format_time(time.time_ns()),
        "preread": before["read"] if before else format_time(0),
        "cpu_stats": cpu | {"online_cpus": cpus},
        "precpu_stats": before["cpu_stats"] if before else {"cpu_usage": {"total_usage": 0}},
        "memory_stats": {"usage": usage, "limit": limit, "stats": {}},
        **{name: {} for name in ("pids_stats", "blkio_stats", "networks")},
    }


def image_summary(image: Image, containers: int) -> Fields:
    return {
        "Id": image.id,
        "ParentId": "",
        "RepoTags": image.tags,
        "RepoDigests": image.digests,
        "Created": image.created // 10**9,
        "Size": image.size,
        "VirtualSize": image.size,
        "SharedSize": -1,
        "Labels": image.stored.configuration.labels or None,
        "Containers": containers,
    }


def image_details(image: Image) -> Fields:
    config = image.stored.configuration.to_oci()
    config |= {name: config.get(name) or None for name in ("Entrypoint", "Cmd", "Labels", "Volumes", "OnBuild")}
    return {
        **{
            name: value for name, value in image_summary(image, 0).items() if name.endswith(("Tags", "Digests", "Size"))
        },
        **dict.fromkeys(("Parent", "Comment", "Author", "DockerVersion"), ""),
        "Id": image.id,
        "Created": format_time(image.created),
        "Config": config,
        "Architecture": platforms.of_record(image.entries[0].record).debian,
        "Os": "linux",
        "GraphDriver": {"Name": DRIVER, "Data": {}},
        "RootFS": {"Type": "layers", "Layers": [f"sha256:{long_id(image.stored.disk_id)}"]},
        "Metadata": {"LastTagTime": format_time(int(max(each.record["created"] for each in image.entries) * 1e9))},
    }


def network_details(network: Network, members: list[Container]) -> Fields:
    def endpoint(container: Container) -> Fields:
        address = f"{own}/{BLOCK.prefixlen}" if network.record and (own := _address_of(container)) else ""
        return {"Name": container.name, "EndpointID": "", "MacAddress": "", "IPv4Address": address, "IPv6Address": ""}

    return {
        "Name": network.name,
        "Id": network.id,
        "Created": format_time(network.created),
        "Scope": "local",
        "Driver": network.driver,
        "EnableIPv6": False,
        "IPAM": {"Driver": "default", "Options": None, "Config": [{"Subnet": str(BLOCK)}] if network.record else []},
        "Internal": bool(network.record) and network.is_internal,
        "Attachable": network.is_attachable,
        "Ingress": False,
        "ConfigOnly": False,
        "Containers": {each.id: endpoint(each) for each in members},
        "Options": {},
        "Labels": network.labels,
    }
