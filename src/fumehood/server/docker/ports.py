"""Published ports. They are on loopback unless the operator has named another address."""

import re
from contextlib import AsyncExitStack
from ipaddress import ip_address
from typing import NamedTuple

from fumehood.model.errors import AccessDenied, Conflict, InvalidInput, LimitExceeded
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.tunnel import SandboxTunnel
from fumehood.server.docker.bodies import Config, HostConfig
from fumehood.server.docker.errors import refused

Published = dict[str, list[tuple[str, int]]]

_MAX_PORTS = 256


class Binding(NamedTuple):
    """The first of `host_ports` that is free is used, and 0 stands for any."""

    port: str
    address: str
    host_ports: range


def canonical(port: str) -> str:
    if not (match := re.fullmatch(r"(\d{1,5})(?:/(tcp|udp|sctp))?", port.lower(), re.ASCII)) or int(match[1]) > 65535:
        raise InvalidInput(f"invalid port {port!r:.80}", "Give one such as 80/tcp.")
    return f"{int(match[1])}/{match[2] or 'tcp'}"


def plan(config: Config, host_config: HostConfig, allowed: str) -> tuple[list[Binding], list[str]]:
    """Return the ports to publish, and warnings for the client. `allowed` is the operator's address."""
    bindings, warnings = [], []
    for port, listed in host_config.port_bindings.items():
        if listed and not canonical(port).endswith("/tcp"):
            raise refused(f"the published port {port} (-p)", "Only TCP can be published.")
        for each in listed:
            address = _address(each.host_ip, allowed)
            if each.host_ip and address != str(ip_address(each.host_ip)):
                warnings.append(f"Port {port} is published on {address} only. The server's operator chose that.")
            bindings.append(Binding(canonical(port), address, _host_ports(each.host_port)))
    for port in config.exposed_ports if host_config.publish_all_ports else ():
        if not re.fullmatch(r"\d+/tcp", port):
            warnings.append(f"Port {port[:80]} is not published, since only single TCP ports can be.")
        elif all(each.port != port for each in bindings):
            bindings.append(Binding(canonical(port), allowed, range(1)))
    if len(bindings := list(dict.fromkeys(bindings))) > _MAX_PORTS:
        raise LimitExceeded(f"a container publishes at most {_MAX_PORTS} ports", "Publish fewer.")
    return bindings, warnings


def _address(given: str, allowed: str) -> str:
    try:
        wanted, widest = ip_address(given or allowed), ip_address(allowed)
    except ValueError:
        raise InvalidInput(f"HostIp cannot be {given!r:.80}", "Give an address, or leave it out.") from None
    if wanted.is_loopback or wanted == widest or widest.is_unspecified:
        return str(wanted)
    if wanted.is_unspecified:
        return allowed
    hint = f"Use {allowed}, or ask the operator to set docker_publish_address."
    raise AccessDenied(f"a port cannot be published on {wanted}", hint)


def _host_ports(given: str) -> range:
    match = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", given or "0", re.ASCII)
    if not match or not int(match[1]) <= int(match[2] or match[1]) <= 65535:
        raise InvalidInput(f"HostPort cannot be {given!r:.80}", "Give a port, or a range such as 8000-8010.")
    return range(int(match[1]), int(match[2] or match[1]) + 1)


def as_before(published: Published) -> list[Binding]:
    return [Binding(port, host, range(each, each + 1)) for port, found in published.items() for host, each in found]


async def publish(controller: Controller, bindings: list[Binding], stack: AsyncExitStack) -> Published:
    published: Published = {}
    for port, address, host_ports in bindings:
        for host_port in host_ports[:_MAX_PORTS]:
            tunnel = SandboxTunnel(controller, int(port.partition("/")[0]), host_port, address)
            try:
                await stack.enter_async_context(tunnel)
            except InvalidInput as error:
                failure = Conflict(error.cause, error.hint)
            else:
                published.setdefault(port, []).append((address, tunnel.port))
                break
        else:
            raise failure
    return published
