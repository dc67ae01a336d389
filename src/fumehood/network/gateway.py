"""The one door out of a sandbox. Every connection is judged, dialled, counted and logged here."""

import asyncio
import os
import socket
import ssl
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from fumehood.model.policy import Network, Secret, addresses
from fumehood.model.policy.addresses import Address, Host
from fumehood.model.policy.decisions import Policy, Verdict, is_for_names
from fumehood.model.policy.rules import WEB_PORTS, Rule
from fumehood.network import messages, names
from fumehood.network.channels import Channel
from fumehood.network.log import Entry, Failed, Log, Protocol, Refused
from fumehood.network.rate_limit import MeteredChannel, RateLimiter
from fumehood.network.tls import TlsChannel
from fumehood.network.trust import Trust
from fumehood.network.upstream import Proxies, Proxy
from fumehood.storage.store import Store

if TYPE_CHECKING:
    from fumehood.network.authority import Authority

# Seconds to wait for an address while there are others to try, and for the last.
_PATIENCE, _LAST_PATIENCE = 3, 30


@dataclass(eq=False)
class Link:
    """One allowed connection. With a `proxy`, the channel leads to that, and each request must say where it is for."""

    host: Host
    port: int
    entry: Entry
    task: asyncio.Task[Any]
    address: Address | None = None
    claimed: Host | None = None
    proxy: Proxy | None = None
    spliced: Literal["unread", "tls", "ssh", "other"] | None = None  # All that is known of what passes as it is.
    rule: Rule = field(init=False)
    channel: Channel = field(init=False)


class Gateway:
    def __init__(self, log: Log, resolver: names.Resolver, store: Store) -> None:
        self._log, self._resolver, self._store = log, resolver, store
        self._proxies, self.trust = Proxies(), Trust()
        self._links: set[Link] = set()
        self._outward, self._inward = RateLimiter(), RateLimiter()
        self.network = Network()
        self.authority: Authority | None = None
        self.masked: set[bytes] = set()  # A server may remember a value that has since been replaced.

    @property
    def policy(self) -> Policy:
        return self.network._policy

    async def change(self, network: Network) -> None:
        """Open connections that it does not allow are cut."""
        if network.secrets and not self.authority:
            from fumehood.network import authority  # Slow.

            self.authority = await authority.ensure(self._store)
        self.network = network
        self.masked |= {value.encode() for secret in network.secrets for value in secret._hidden}
        self._outward.bytes_per_second = self._inward.bytes_per_second = network.max_bytes_per_second
        for link in self._links:
            try:
                self._judge(link)
                self.check_spliced(link)
            except Refused as refusal:
                link.entry.note(reason=f"it was cut by a change: {refusal}")
                link.task.cancel()

    def secrets_for(self, link: Link) -> list[Secret]:
        return [secret for secret in self.network.secrets if secret._is_for(link.host, link.port)]

    @contextmanager
    def logged(self, protocol: Protocol, host: Host, port: int | None) -> Iterator[Entry]:
        entry = self._log.begin(protocol, host, port)
        try:
            yield entry
        except Refused as refusal:
            if entry.sent:  # What has already passed must not be logged as refused.
                entry.end()
                entry = self._log.begin(protocol, host, port)
            entry.decide(refusal.verdict)
            raise
        except Failed as failure:
            entry.note(reason=str(failure))
            raise
        finally:
            entry.end()

    def host_of(self, spelling: str, port: int | None) -> Host:
        """As a guest wrote it, in a connection or, with no port, a question."""
        try:
            return addresses.parse_host(spelling[:300])
        except ValueError:
            with self.logged("tcp" if port else "dns", ascii(spelling[:100]), port):
                raise Refused(Verdict(None, "it is neither a name nor an address")) from None

    def _judge(self, link: Link) -> None:
        if link.address:
            verdict = self.policy.for_address(link.host, link.address, link.port, names.own_addresses())
        else:
            verdict = self.policy.for_name(str(link.host), link.port)
        if not verdict.allowed or verdict.rule is None:
            raise Refused(verdict)
        link.rule = verdict.rule
        link.entry.decide(verdict)
        if link.claimed:
            self.check_claim(link, link.claimed, "Host")

    def check_claim(self, link: Link, claimed: Host | None, what: str) -> None:
        if not (verdict := self.policy.for_claim(link.rule, claimed, link.port, what)).allowed:
            raise Refused(verdict)
        link.claimed = claimed

    def check_spliced(self, link: Link) -> None:
        if link.spliced == "tls":
            self.check_claim(link, link.claimed, "TLS server name")
        if link.spliced == "other" and may_not_be_opaque(link):
            raise Refused(
                Verdict(link.rule, "on this port a name is allowed only HTTP, TLS and SSH; allow its address")
            )
        if link.spliced == "unread" and self.policy.checks_claims(link.rule):
            raise Refused(Verdict(link.rule, "the site that it asked for was never checked; connect again"))
        if link.spliced in ("unread", "tls") and self.secrets_for(link):
            raise Refused(Verdict(link.rule, "it is older than its host's secret; connect again"))

    def adopt_alias(self, link: Link, claimed: Host | None, aliases: Sequence[Host]) -> None:
        """Of several names with one address, the guest has now shown which it meant."""
        if claimed and claimed != link.host and claimed in aliases:
            link.host, link.claimed = claimed, None
            link.entry.note(host=str(claimed))
            self._judge(link)

    async def allowed_addresses(self, name: str, port: int | None) -> list[Address]:
        """`name` must be allowed. If it is found, so must one of its addresses be."""
        found, own = await self._resolver.look_up(name), names.own_addresses()
        verdicts = {
            each: self.policy.for_address(name, each, port, own) if port else self.policy.for_any_port(name, each, own)
            for each in found
        }
        if found and not any(verdict.allowed for verdict in verdicts.values()):
            raise Refused(verdicts[found[0]])
        return [address for address in found if verdicts[address].allowed]

    @asynccontextmanager
    async def connect(
        self, host: Host, port: int, address: Address | None = None, *, plain_http: bool = False
    ) -> AsyncIterator[Link]:
        """`address` is the one that the guest has been told for `host`. Raises `Refused` or `Failed`."""
        task = asyncio.current_task()
        assert task is not None
        with self.logged("tcp", host, port) as entry:
            link = Link(host, port, entry, task, address if isinstance(host, str) else host)
            self._judge(link)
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
        found = [link.address] if link.address else await self.allowed_addresses(str(link.host), link.port)
        proxy = self._proxies.for_(link.host, link.port, plain_http=plain_http)
        if proxy and (proxy.is_on_this_host or not any(address.is_loopback for address in found)):
            await self._dial_through(proxy, link, found, stack, plain_http=plain_http)
        else:
            link.channel, link.address = await self._first_to_answer(link.host, found, link.port, link.entry, stack)
        link.entry.note(address=link.address and str(link.address))
        self._judge(link)  # The policy may have changed meanwhile.

    async def _dial_through(
        self, proxy: Proxy, link: Link, found: list[Address], stack: AsyncExitStack, *, plain_http: bool
    ) -> None:
        """The proxy looks a name up for itself. So it gets none that the guest could choose freely."""
        if not found and (link.rule.is_everything or any(not isinstance(r.pattern, str) for r in self.policy.deny)):
            hint = f"add {link.host} to allow" if link.rule.is_everything else "deny has addresses"
            raise Failed(f"this host cannot look {link.host} up, and its proxy cannot be left to judge it; {hint}")
        link.address = min(found, key=lambda each: each.version, default=None)  # The proxy may have no IPv6.
        link.entry.note(proxy=addresses.with_port(proxy.host, proxy.port))
        places = await self._resolver.look_up(proxy.host) if isinstance(proxy.host, str) else [proxy.host]
        link.channel, _ = await self._first_to_answer("the host's proxy", places, proxy.port, link.entry, stack)
        if proxy.is_tls:
            link.channel = await self.verified(link.channel, proxy.host)
        is_by_address = link.rule.is_everything and isinstance(link.host, str)
        if plain_http and not is_by_address:  # A proxy would put an address that it is given in place of the Host.
            link.proxy = proxy
            return
        try:
            link.channel = await messages.open_tunnel(link.channel, authority_for_proxy(link), proxy.headers)
        except OSError:
            raise Failed("the host's proxy hung up") from None
        except Failed as failure:
            hint = f"; it was asked for a tunnel to an address, so add {link.host} to allow"
            raise Failed(f"{failure}{hint if is_by_address else ''}") from None

    async def _first_to_answer(
        self, what: Host, found: list[Address], port: int, entry: Entry, stack: AsyncExitStack
    ) -> tuple[Channel, Address]:
        reason = "it was not found"
        for address in found:
            try:
                with ExitStack() as attempt:
                    connection = socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6)
                    attempt.callback((channel := MeteredChannel(connection, entry, self._outward, self._inward)).close)
                    async with asyncio.timeout(_LAST_PATIENCE if address is found[-1] else _PATIENCE):
                        await asyncio.get_running_loop().sock_connect(connection, (str(address), port))
                    stack.push(attempt.pop_all())
                return channel, address
            except OSError as error:
                reason = os.strerror(error.errno).lower() if error.errno else "it did not answer"
        raise Failed(f"cannot connect to {what}: {reason}")

    async def verified(self, channel: Channel, host: Host) -> Channel:
        try:
            return await TlsChannel(channel, self.trust.context, str(host)).shake_hands()
        except ssl.SSLCertVerificationError as error:
            raise Failed(f"this host does not trust the certificate of {host}: {error.verify_message}") from None
        except OSError:
            raise Failed(f"{host} did not complete a TLS handshake") from None


def may_not_be_opaque(link: Link) -> bool:
    """On the web's ports one address serves many sites."""
    return is_for_names(link.rule) and link.port in WEB_PORTS


def authority_for_proxy(link: Link) -> str:
    return addresses.with_port(link.address if link.address and link.rule.is_everything else link.host, link.port)
