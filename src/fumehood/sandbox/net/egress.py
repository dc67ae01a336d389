"""A sandbox's outbound network. The gateway and the log last as long as the sandbox, through pauses and rollbacks."""

from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from fumehood._util import tasks
from fumehood.agent_client.network import NetworkClient
from fumehood.backends.context import Context
from fumehood.config import SandboxOptions
from fumehood.model.errors import InvalidInput
from fumehood.model.policy import Network, addresses
from fumehood.model.result import ConnectionInfo
from fumehood.network import names
from fumehood.network.dns_cache import DnsCache
from fumehood.network.gateway import Gateway, OwnSandbox
from fumehood.network.interface import ROUTER, NetworkInterface
from fumehood.network.log import Log
from fumehood.sandbox import audit_events
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.net import relays
from fumehood.sandbox.net.member import Member

if TYPE_CHECKING:
    from fumehood.network.route import Route

# High, so that no server is likely to want it, and above the ports that Linux gives to clients.
PROXY = ("127.0.0.1", 63128)
# These are under /dev so that they do not count as changes to the image.
CERTIFICATES, APT_SETTINGS = "/dev/.certificates.pem", "/dev/.apt.conf"

_PROXY_VARIABLES = ("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY")
_CERTIFICATE_VARIABLES = (
    *("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "PIP_CERT", "GIT_SSL_CAINFO"),
    *("NODE_EXTRA_CA_CERTS", "AWS_CA_BUNDLE", "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"),
)


class Egress:
    def __init__(
        self,
        context: Context,
        options: SandboxOptions,
        name: str,
        background: tasks.BackgroundTasks,
        source: "Egress | None",
    ) -> None:
        """A fork passes its `source`, since its programs may remember the addresses that the source resolved."""
        self._host, self._env, self._background = context.host, options.env, background
        self.audit = audit_events.RateLimitedAudit(context.audit_log, "egress", options.network, sandbox=name)
        self.log = Log(name, self.audit.add_connection)
        self._gateway = Gateway(self.log, names.Resolver(context.host.dns_servers), context.store)
        self._network: Network | None = None
        self._dns_cache: DnsCache = DnsCache(source._dns_cache if source else None)
        self._routes: list[Route] = []  # There are two for a moment in a rollback.
        self._member: Member | None = None
        self._relaying: Guest | None = None
        self._trusted: tuple[object, str] | None = None

    async def set_policy(self, network: Network | None) -> None:
        """Apply a policy on the host's side. `configure` then brings the guest up to date."""
        for secret in network.secrets if network else ():
            if secret.env in self._env:
                cause = f"{secret.env} is a secret, and is in env too"
                raise InvalidInput(cause, "Take it out of env, whose values do enter the sandbox.")
        for route in self._routes:
            await route.change(network)
        await self._gateway.change(network or Network())
        self._network = network

    def set_member(self, member: Member) -> None:
        self._member = self._gateway.members = member

    async def open_nic(self, stack: AsyncExitStack, *, is_open: bool) -> NetworkInterface:
        """Make an interface that lives until `stack` ends. Unless `is_open`, it reaches nothing until `configure`."""
        from fumehood.network.route import Route  # Slow to import.

        route = Route(self._host.netd_socket, self._gateway, self.log, self._dns_cache, self._background)
        nic = await stack.enter_async_context(route.open())
        self._routes.append(route)
        stack.callback(self._routes.remove, route)
        if is_open:
            await route.change(self._network)
        return nic

    async def configure(self, guest: Guest) -> None:
        """Point a guest at the gateway, and make it trust the host's certificate authorities."""
        network, gateway, client = self._network, self._gateway, NetworkClient(guest.agent.connection)
        is_gateway = bool(network and network.mode == "gateway")
        for route in self._routes:
            await route.change(network)
        listen = [(*PROXY, None), *relays.fixed_listeners(gateway.policy)] if is_gateway else []
        listen = [each for each in listen if each[:2] != PROXY or each[2] is None]
        gateway.sandbox = OwnSandbox(guest.name or guest.hostname, guest.agent.connect)
        if self._member:
            await self._member.attach(guest)
        await client.configure(listen, ROUTER if network else None, is_member=bool(self._member))
        if (is_gateway or self._member) and self._relaying is not guest:
            self._relaying = guest
            self._background.start(relays.serve(guest.agent, gateway))
        pem = gateway.trust.pem + (gateway.authority.pem if gateway.authority else "")
        if network and self._trusted != (guest.agent, pem):
            await client.trust(pem, CERTIFICATES, APT_SETTINGS)
            self._trusted = guest.agent, pem
        guest.network_env = _variables(network, guest.name or guest.hostname) if network else {}

    async def connections(self, since: int = 0) -> list[ConnectionInfo]:
        for route in list(self._routes):
            await route.read_flows()
        return list(self.log.since(since))


def _variables(network: Network, hostname: str) -> dict[str, str]:
    variables = dict.fromkeys(_CERTIFICATE_VARIABLES, CERTIFICATES) | {"APT_CONFIG": APT_SETTINGS}
    if network.mode == "gateway":
        variables |= dict.fromkeys(_PROXY_VARIABLES, f"http://{addresses.with_port(*PROXY)}")
        # A rule for more ports of a loopback address than can be listened on must go by the proxy.
        named = (rule for rule in network._policy.allow if rule.is_explicit_address)
        opened = [rule for rule in named if sum(map(len, rule.ports)) > relays.MAX_DIRECT_PORTS]
        own = (each for each in ("127.0.0.1", "::1") if not any(r.matches(addresses.parse_host(each)) for r in opened))
        variables |= dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(["localhost", hostname, *own]))
        variables["PIP_RETRIES"] = "1"  # pip would otherwise take eight seconds to believe a refusal.
    return variables | {secret.env: secret.placeholder for secret in network._placeholders}
