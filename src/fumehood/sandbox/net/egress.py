"""A sandbox's network: its gateway and log, which last as it does, and what each session and machine gets."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from fumehood._util import tasks
from fumehood.agent_client import jobs
from fumehood.agent_client.connection import Connection
from fumehood.config import Settings
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.policy import Network, addresses
from fumehood.model.result import ConnectionInfo
from fumehood.network import names
from fumehood.network.dns_cache import DnsCache
from fumehood.network.gateway import Gateway
from fumehood.network.interface import ROUTER, NetworkInterface
from fumehood.network.log import Log
from fumehood.sandbox import audit_events
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.net import relays
from fumehood.storage.store import Store
from fumehood.wire.frames import Message

if TYPE_CHECKING:
    from fumehood.network.route import Route

# High, so that no server is likely to want it, and above the ports that Linux gives to clients.
PROXY = ("127.0.0.1", 63128)
# Under /dev they are no part of what the sandbox has changed.
CERTIFICATES, APT_SETTINGS = "/dev/.certificates.pem", "/dev/.apt.conf"

_NAMING_THE_PROXY = ("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY")
_NAMING_CERTIFICATES = (
    *("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "PIP_CERT", "GIT_SSL_CAINFO"),
    *("NODE_EXTRA_CA_CERTS", "AWS_CA_BUNDLE", "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"),
)


class Egress:
    def __init__(
        self, settings: Settings, name: str, background: tasks.BackgroundTasks, source: "Egress | None" = None
    ) -> None:
        """A fork's programs may remember the addresses that its `source` was told."""
        self._settings, self._background = settings, background
        self.audit_log = audit_events.Bounded(settings, "egress", sandbox=name)
        self.log = Log(name, self.audit_log.add_connection)
        self._gateway = Gateway(self.log, names.Resolver(settings.dns_servers), Store.of(settings))
        self._network: Network | None = None
        self._found: DnsCache = DnsCache(source._found if source else None)
        self._routes: list[Route] = []  # There are two for a moment in a rollback.
        self._relaying: Guest | None = None
        self._trusted: tuple[Connection, str] | None = None

    async def change(self, network: Network | None) -> None:
        """On the host's side. The guest is then to be fitted."""
        for secret in network.secrets if network else ():
            if secret.env in self._settings.env:
                cause = f"{secret.env} is a secret, and is in env too"
                raise InvalidInput(cause, "Take it out of env, whose values do enter the sandbox.")
        for route in self._routes:
            await route.change(network)
        await self._gateway.change(network or Network())
        self._network = network

    async def nic(self, stack: AsyncExitStack, *, is_open: bool) -> NetworkInterface:
        """For the machine that is to be in `stack`. One that is not open reaches nothing until its guest is fitted."""
        from fumehood.network.route import Route  # Slow.

        route = Route(self._settings.netd_socket, self._gateway, self.log, self._found)
        nic = await stack.enter_async_context(route.open())
        self._routes.append(route)
        stack.callback(self._routes.remove, route)
        if is_open:
            await route.change(self._network)
        return nic

    async def fit(self, guest: Guest) -> None:
        network, gateway = self._network, self._gateway
        is_gateway = bool(network and network.mode == "gateway")
        for route in self._routes:
            await route.change(network)
        listen = [(*PROXY, None), *relays.fixed_places(gateway.policy)] if is_gateway else []
        listen = [place for place in listen if place[:2] != PROXY or place[2] is None]
        await _ask(guest, {"op": "network", "listen": listen, "nameserver": ROUTER if network else None})
        if is_gateway and self._relaying is not guest:
            self._relaying = guest
            self._background.start(relays.serve(guest.connection, gateway))
        pem = gateway.trust.pem + (gateway.authority.pem if gateway.authority else "")
        if network and self._trusted != (guest.connection, pem):
            await _ask(guest, {"op": "trust", "path": CERTIFICATES, "for_apt": APT_SETTINGS}, _once(pem.encode()))
            self._trusted = guest.connection, pem
        guest.variables, guest.egress = _variables(network, guest.hostname) if network else {}, self

    async def connections(self, since: int = 0) -> list[ConnectionInfo]:
        for route in list(self._routes):
            await route.read_flows()
        return list(self.log.since(since))


async def _once(data: bytes) -> AsyncIterator[bytes]:
    yield data


async def _ask(guest: Guest, request: Message, stdin: AsyncIterator[bytes] | None = None) -> None:
    try:
        await jobs.transfer(guest.connection, request | {"user": "0", "cwd": "/", "standby": True}, stdin=stdin)
    except InvalidInput as error:
        if "does not know" in error.cause:
            raise Unsupported("the snapshot's agent is older than networks", "Open it with cold=True.") from None
        raise


def _variables(network: Network, hostname: str) -> dict[str, str]:
    variables = dict.fromkeys(_NAMING_CERTIFICATES, CERTIFICATES) | {"APT_CONFIG": APT_SETTINGS}
    if network.mode == "gateway":
        variables |= dict.fromkeys(_NAMING_THE_PROXY, f"http://{addresses.with_port(*PROXY)}")
        # A rule for more ports of a loopback address than can be listened on must go by the proxy.
        named = (rule for rule in network._policy.allow if rule.names_addresses)
        opened = [rule for rule in named if sum(map(len, rule.ports)) > relays.MAX_DIRECT_PORTS]
        own = (each for each in ("127.0.0.1", "::1") if not any(r.matches(addresses.parse_host(each)) for r in opened))
        variables |= dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(["localhost", hostname, *own]))
        variables["PIP_RETRIES"] = "1"  # pip would otherwise take eight seconds to believe a refusal.
    return variables | {secret.env: secret.placeholder for secret in network._placeholders}
