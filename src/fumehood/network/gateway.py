"""The gateway, a sandbox's only route out. It checks, opens, meters and logs every connection."""

import asyncio
import os
import socket
import ssl
import typing
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import TYPE_CHECKING, Any, Literal

from fumehood.model.policy import ConnectionRequest, Network, Secret, addresses
from fumehood.model.policy.addresses import Address, Host
from fumehood.model.policy.decisions import Policy, Verdict
from fumehood.model.policy.rules import WEB_PORTS, Rule
from fumehood.network import messages, names
from fumehood.network.approvals import Approvals
from fumehood.network.channels import Channel
from fumehood.network.log import Entry, Failed, Log, Protocol, Refused
from fumehood.network.rate_limit import MeteredChannel, RateLimiter
from fumehood.network.tls import TlsChannel
from fumehood.network.trust import Trust
from fumehood.network.upstream import Proxies, Proxy
from fumehood.storage.store import Store

if TYPE_CHECKING:
    from fumehood.network.authority import Authority

# The seconds to wait for an address while there are others to try, and for the last address.
_CONNECT_TIMEOUT, _LAST_CONNECT_TIMEOUT = 3, 30
# Any public host. The second rule makes the guest listen for SSH too, whose clients use no proxy.
_ASKABLE = ("*", "*:22")


@dataclass(eq=False)
class Link:
    """One allowed connection. With a `proxy`, `channel` leads to that proxy, so requests need absolute URLs."""

    host: Host
    port: int
    entry: Entry
    task: asyncio.Task[Any]
    address: Address | None = None
    site: Host | None = None  # The name in the Host header or the TLS hello.
    proxy: Proxy | None = None
    spliced: Literal["unread", "tls", "ssh", "other"] | None = None  # The protocol, if bytes are passed unchanged.
    granted: str | None = None  # A rule that holds for this connection alone, since `ask` allowed it once.
    rule: Rule = field(init=False)
    channel: Channel = field(init=False)

    @property
    def requires_known_protocol(self) -> bool:
        """Whether only HTTP, TLS and SSH may pass, since on ports 80 and 443 one address serves many sites."""
        return self.rule.is_for_names and self.port in WEB_PORTS

    @property
    def authority_for_proxy(self) -> str:
        return addresses.with_port(self.address if self.address and self.rule.is_everything else self.host, self.port)


class Members(typing.Protocol):
    """The members of the sandbox's private networks. No rule or secret applies to them, and their names come first."""

    def look_up(self, name: str) -> list[IPv4Address]: ...

    def connect(self, address: IPv4Address, port: int) -> AbstractAsyncContextManager[Channel]: ...


class OwnSandbox(typing.NamedTuple):
    """The sandbox's host name, and a way to connect to a port there, by default on its loopback."""

    hostname: str
    connect: Callable[[int, str | None], AbstractAsyncContextManager[Channel]]


class Gateway:
    def __init__(self, log: Log, resolver: names.Resolver, store: Store) -> None:
        self._log, self._resolver, self._store = log, resolver, store
        self._proxies, self.trust = Proxies(), Trust()
        self._links: set[Link] = set()
        self._outward, self._inward = RateLimiter(), RateLimiter()
        self.network = Network()
        self.members: Members | None = None
        self.sandbox: OwnSandbox | None = None
        self._approvals: Approvals | None = None
        self._set_rules(())
        self.authority: Authority | None = None
        self.masked: set[bytes] = set()  # Includes old secrets, since a server may echo one after it was replaced.

    def _set_rules(self, granted: Sequence[str]) -> None:
        """`policy` has the rules that `ask` has `granted` for good. `askable` also has all that it could grant."""
        network, self._granted = self.network, granted
        self.policy = Policy([*network.allow, *granted], network.deny) if granted else network._policy
        self.askable = Policy([*network.allow, *granted, *_ASKABLE], network.deny) if network.ask else self.policy

    async def change(self, network: Network) -> None:
        """Apply a new policy, and close the open connections that it does not allow."""
        if network.secrets and not self.authority:
            from fumehood.network import authority  # This import is slow.

            self.authority = await authority.ensure(self._store)
        if self._approvals:
            self._approvals.withdraw()
        self.network, self._approvals = network, Approvals(network.ask, self._log.sandbox) if network.ask else None
        self._set_rules(())
        self.masked |= {value.encode() for secret in network.secrets for value in secret._hidden}
        self._outward.bytes_per_second = self._inward.bytes_per_second = network.max_bytes_per_second
        for link in self._links:
            link.granted = None
            try:
                self._check(link)
                self.check_spliced(link)
            except Refused as refusal:
                link.entry.update(reason=f"it was cut by a change: {refusal}")
                link.task.cancel()

    def connect_to_itself(self, name: str, port: int) -> AbstractAsyncContextManager[Channel] | None:
        """Connect to the sandbox if the name means the sandbox, and no rule gives that port to the host."""
        try:
            host = addresses.parse_host(name[:300])
        except ValueError:
            return None
        if not self.sandbox or not (addresses.is_loopback_host(host) or host == self.sandbox.hostname):
            return None
        named = (rule for rule in self.policy.allow if rule.is_explicit_address or rule.pattern == host)
        if any(rule.matches(host, port) for rule in named):
            return None
        return self.sandbox.connect(port, None if isinstance(host, str) else str(host))

    def secrets_for(self, link: Link) -> list[Secret]:
        return [secret for secret in self.network.secrets if secret._is_for(link.host, link.port)]

    @contextmanager
    def logged(self, protocol: Protocol, host: Host, port: int | None) -> Iterator[Entry]:
        entry = self._log.begin(protocol, host, port)
        try:
            yield entry
        except Refused as refusal:
            if entry.sent:  # Bytes that have already passed must not be logged as refused.
                entry.end()
                entry = self._log.begin(protocol, host, port)
            entry.decide(refusal.verdict)
            raise
        except Failed as failure:
            entry.update(reason=str(failure))
            raise
        finally:
            entry.end()

    def host_of(self, value: str, port: int | None) -> Host:
        """Parse a host that the guest named in a connection or, without a port, in a DNS query."""
        try:
            return addresses.parse_host(value[:300])
        except ValueError:
            with self.logged("tcp" if port else "dns", ascii(value[:100]), port):
                raise Refused(Verdict(None, "it is neither a name nor an address")) from None

    def _policy_for(self, link: Link) -> Policy:
        return Policy([*self.network.allow, link.granted], self.network.deny) if link.granted else self.policy

    def _verdict(self, link: Link, policy: Policy) -> Verdict:
        if link.address:
            return policy.for_address(link.host, link.address, link.port, names.own_addresses())
        return policy.for_name(str(link.host), link.port)

    async def _ask(self, link: Link) -> None:
        """Ask about a connection that only lacks a rule. Its name is not resolved before the answer."""
        if not (approvals := self._approvals) or self._verdict(link, self.policy).allowed:
            return
        if not (verdict := self._verdict(link, self.askable)).allowed:
            raise Refused(verdict)
        if not approvals.may_grant(rule := addresses.with_port(link.host, link.port)):
            raise Refused(Verdict(None, f"the operator does not let a sandbox reach {rule}"))
        answer = await approvals.decide(ConnectionRequest(host=str(link.host), port=link.port))
        if answer == "deny" or approvals is not self._approvals:
            raise Refused(Verdict(None, "no rule allows it, and it was not approved"))
        if rule not in self._granted and answer == "always":
            self._set_rules([*self._granted, rule])
        link.granted = rule

    def _check(self, link: Link) -> None:
        verdict = self._verdict(link, self._policy_for(link))
        if not verdict.allowed or verdict.rule is None:
            raise Refused(verdict)
        link.rule = verdict.rule
        link.entry.decide(verdict)
        if link.site:
            self.check_site(link, link.site, "Host")

    def check_site(self, link: Link, site: Host | None, what: str) -> None:
        if not (verdict := self.policy.for_site(link.rule, site, link.port, what)).allowed:
            raise Refused(verdict)
        link.site = site

    def check_spliced(self, link: Link) -> None:
        if link.spliced == "tls":
            self.check_site(link, link.site, "TLS server name")
        if link.spliced == "other" and link.requires_known_protocol:
            reason = "on this port a name is allowed only HTTP, TLS and SSH; allow its address"
            raise Refused(Verdict(link.rule, reason))
        if link.spliced == "unread" and self.policy.checks_site(link.rule):
            raise Refused(Verdict(link.rule, "the connection's site was never checked; connect again"))
        if link.spliced in ("unread", "tls") and self.secrets_for(link):
            raise Refused(Verdict(link.rule, "the connection predates its host's secret; connect again"))

    def adopt_alias(self, link: Link, site: Host | None, aliases: Sequence[Host]) -> None:
        """Switch the link to `site` if that is another of the names that resolved to its address."""
        if site and site != link.host and site in aliases:
            link.host, link.site = site, None
            link.entry.update(host=str(site))
            self._check(link)

    async def allowed_addresses(self, name: str, port: int | None, policy: Policy | None = None) -> list[Address]:
        """Resolve `name` and return its allowed addresses. Raise `Refused` if it has some but none is allowed."""
        found, local = await self._resolver.look_up(name), names.own_addresses()
        if port:
            verdicts = {each: (policy or self.policy).for_address(name, each, port, local) for each in found}
        else:
            verdicts = {each: self.policy.for_any_port(name, each, local) for each in found}
        if found and not any(verdict.allowed for verdict in verdicts.values()):
            raise Refused(verdicts[found[0]])
        return [address for address in found if verdicts[address].allowed]

    @asynccontextmanager
    async def connect(
        self, host: Host, port: int, address: Address | None = None, *, plain_http: bool = False
    ) -> AsyncIterator[Link]:
        """Open a connection, or raise `Refused` or `Failed`. `address` is what `host` resolved to for the guest."""
        task = asyncio.current_task()
        assert task is not None
        with self.logged("tcp", host, port) as entry:
            link = Link(host, port, entry, task, address if isinstance(host, str) else host)
            await self._ask(link)
            self._check(link)
            if len(self._links) >= self.network.max_connections:
                raise Refused(Verdict(None, f"{len(self._links)} connections are open; raise max_connections"))
            self._links.add(link)
            try:
                async with AsyncExitStack() as stack:
                    await self._dial(link, stack, plain_http=plain_http)
                    yield link
            finally:
                self._links.discard(link)

    async def _dial(self, link: Link, stack: AsyncExitStack, *, plain_http: bool) -> None:
        found = (
            [link.address]
            if link.address
            else await self.allowed_addresses(str(link.host), link.port, self._policy_for(link))
        )
        proxy = self._proxies.choose(link.host, link.port, plain_http=plain_http)
        if proxy and (addresses.is_loopback_host(proxy.host) or not any(address.is_loopback for address in found)):
            await self._dial_through(proxy, link, found, stack, plain_http=plain_http)
        else:
            link.channel, link.address = await self._connect_to_any(link.host, found, link.port, link.entry, stack)
        link.entry.update(address=link.address and str(link.address))
        self._check(link)  # The policy may have changed meanwhile.

    async def _dial_through(
        self, proxy: Proxy, link: Link, found: list[Address], stack: AsyncExitStack, *, plain_http: bool
    ) -> None:
        """Connect through the host's proxy. It resolves names itself, so it gets none that the guest chose freely."""
        if not found and (link.rule.is_everything or any(not isinstance(r.pattern, str) for r in self.policy.deny)):
            hint = f"add {link.host} to allow" if link.rule.is_everything else "deny has addresses"
            raise Failed(f"this host cannot look {link.host} up, and its proxy cannot check the policy; {hint}")
        link.address = min(found, key=lambda each: each.version, default=None)  # The proxy may have no IPv6.
        link.entry.update(proxy=addresses.with_port(proxy.host, proxy.port))
        proxy_addresses = await self._resolver.look_up(proxy.host) if isinstance(proxy.host, str) else [proxy.host]
        link.channel, _ = await self._connect_to_any("the host's proxy", proxy_addresses, proxy.port, link.entry, stack)
        if proxy.is_tls:
            link.channel = await self.verified(link.channel, proxy.host)
        is_by_address = link.rule.is_everything and isinstance(link.host, str)
        if plain_http and not is_by_address:  # A proxy would replace the Host header with the address.
            link.proxy = proxy
            return
        try:
            link.channel = await messages.open_tunnel(link.channel, link.authority_for_proxy, proxy.headers)
        except OSError:
            raise Failed("the host's proxy hung up") from None
        except Failed as failure:
            hint = f"; it was asked for a tunnel to an address, so add {link.host} to allow"
            raise Failed(f"{failure}{hint if is_by_address else ''}") from None

    async def _connect_to_any(
        self, what: Host, found: list[Address], port: int, entry: Entry, stack: AsyncExitStack
    ) -> tuple[Channel, Address]:
        reason = "it was not found"
        for address in found:
            try:
                with ExitStack() as attempt:
                    connection = socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6)
                    attempt.callback((channel := MeteredChannel(connection, entry, self._outward, self._inward)).close)
                    async with asyncio.timeout(_LAST_CONNECT_TIMEOUT if address is found[-1] else _CONNECT_TIMEOUT):
                        await asyncio.get_running_loop().sock_connect(connection, (str(address), port))
                    stack.push(attempt.pop_all())
                return channel, address
            except OSError as error:
                reason = os.strerror(error.errno).lower() if error.errno else "it did not answer"
        raise Failed(f"cannot connect to {what}: {reason}")

    async def verified(self, channel: Channel, host: Host) -> Channel:
        try:
            return await TlsChannel(channel, self.trust.context, str(host)).handshake()
        except ssl.SSLCertVerificationError as error:
            raise Failed(f"this host does not trust the certificate of {host}: {error.verify_message}") from None
        except OSError:
            raise Failed(f"{host} did not complete a TLS handshake") from None
