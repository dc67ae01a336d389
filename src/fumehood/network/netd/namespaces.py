"""One sandbox's network namespace and its devices. Every name here is derived from the sandbox's UUID."""

import fcntl
import hashlib
import json
import os
import re
import socket
import subprocess
from collections.abc import Callable
from contextlib import ExitStack, suppress
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any, TypeVar
from uuid import UUID

from fumehood._util import programs
from fumehood.guest import linux
from fumehood.model.errors import BackendUnavailable
from fumehood.model.policy.rules import DNS_PORT
from fumehood.network import interface
from fumehood.network.netd import ruleset
from fumehood.network.netd.ruleset import BRIDGE, EGRESS

T = TypeVar("T")

_TUNSETPERSIST = 0x400454CB
_VETH = re.compile(rf"{ruleset.VETH_PREFIX}[0-9a-f]{{12}}")


def nft(script: str) -> str:
    return _run("nft", "--file", "-", script=script)


def _ip(*commands: str) -> None:
    _run("ip", "-batch", "-", script="\n".join(commands) + "\n")


def _run(program: str, *arguments: str, script: str = "") -> str:
    done = subprocess.run([programs.require(program), *arguments], input=script, capture_output=True, text=True, env={})
    if done.returncode:
        hint = "netd needs a kernel with nftables, NAT, veth, bridges and taps."
        raise BackendUnavailable(f"netd's {program} failed: {done.stderr.strip()[:500]}", hint)
    return done.stdout


def veth_of(identity: UUID) -> str:
    return ruleset.VETH_PREFIX + hashlib.sha256(identity.bytes).hexdigest()[:12]


def veths() -> set[str]:
    return {name for _, name in socket.if_nameindex() if _VETH.fullmatch(name)}


def remove_veth(name: str) -> None:
    try:
        _ip(f"link delete {name}")
    except BackendUnavailable:
        if name in veths():
            raise


class Namespace:
    """A network namespace. A bind mount at `path` keeps it alive, so that it outlives netd."""

    def __init__(self, directory: Path, identity: UUID) -> None:
        self.path, self.veth = directory / f"{identity}.ns", veth_of(identity)

    def build(self, link: IPv4Network) -> None:
        """Create the namespace. Its firewall rules are in place before any link comes up."""
        self.path.touch(0o600)
        interface.in_new_thread(self._create, link)
        with self.path.open("rb") as handle:
            _ip(
                f"link add {self.veth} type veth peer name {EGRESS} netns /proc/{os.getpid()}/fd/{handle.fileno()}",
                f"address add {link[ruleset.HOST_END]}/{link.prefixlen} dev {self.veth}",
                f"link set {self.veth} up",
            )
        self.inside(
            _ip,
            f"address add {link[ruleset.SANDBOX_END]}/{link.prefixlen} dev {EGRESS}",
            f"address add {link[ruleset.EXPLICIT_END]}/{link.prefixlen} dev {EGRESS}",
            f"link add {BRIDGE} address {interface.ROUTER_MAC} type bridge",
            f"address add {interface.ROUTER}/{interface.PREFIX} dev {BRIDGE}",
            f"link set {interface.TAP} master {BRIDGE}",
            *(f"link set {name} up" for name in (interface.TAP, BRIDGE, EGRESS)),
            f"route add default via {link[ruleset.HOST_END]}",
        )

    def _create(self, link: IPv4Network) -> None:
        linux.unshare(linux.CLONE_NEWNET)
        linux.mount("/proc/thread-self/ns/net", str(self.path), flags=linux.MS_BIND)
        with suppress(FileNotFoundError):
            linux.write_file("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")
        linux.write_file("/proc/sys/net/ipv4/ip_forward", "1")
        linux.write_file("/proc/sys/net/ipv4/icmp_ratelimit", "0")  # Report every refusal to the guest at once.
        nft(ruleset.skeleton(link))
        with ExitStack() as stack:
            fcntl.ioctl(interface.open_tap(stack), _TUNSETPERSIST, 1)

    def is_intact(self) -> bool:
        with suppress(OSError):
            return self.path.stat().st_dev == os.stat("/proc/self/ns/net").st_dev and self.veth in veths()
        return False

    def remove(self) -> None:
        """Remove whatever parts exist. The devices inside are destroyed with the namespace."""
        if self.veth in veths():
            remove_veth(self.veth)
        with suppress(OSError):
            linux.unmount(str(self.path))
        self.path.unlink(missing_ok=True)

    def inside(self, function: Callable[..., T], *arguments: object) -> T:
        def enter() -> T:
            with self.path.open("rb") as handle:
                linux.setns(handle.fileno(), linux.CLONE_NEWNET)
            return function(*arguments)

        return interface.in_new_thread(enter)

    def open(self, stack: ExitStack) -> dict[str, int]:
        """Open the descriptors that the owner needs. `tap` is missing while another process has it open."""
        fds = {"namespace": stack.enter_context(self.path.open("rb")).fileno()}

        def add() -> None:
            for name, kind, port in (
                ("resolver", socket.SOCK_DGRAM, DNS_PORT),
                ("gateway", socket.SOCK_STREAM, ruleset.GATEWAY_PORT),
            ):
                listener = stack.enter_context(socket.socket(type=kind))
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)  # A `create` request may be repeated.
                listener.bind((interface.ROUTER, port))
                fds[name] = listener.fileno()
            with suppress(OSError):
                fds["tap"] = interface.open_tap(stack)

        self.inside(add)
        return fds

    def flows(self) -> dict[str, list[list[Any]]]:
        """Return the rows of each of `FLOW_SETS`: protocol number, remote address and port, guest port, and bytes."""
        listed = json.loads(self.inside(_run, "nft", "--json", "--numeric", f"list table {ruleset.TABLE}"))["nftables"]
        found: dict[str, list[list[Any]]] = {name: [] for name in ruleset.FLOW_SETS}
        for each in (item["set"] for item in listed if "set" in item):
            if (name := each["name"].removesuffix("_portless")) in found:
                for element in (item["elem"] for item in each.get("elem", ())):
                    found[name].append([*[*element["val"]["concat"], None, None][:4], element["counter"]["bytes"]])
        return found
