"""Policy decisions: whether a connection is allowed. Nothing here resolves a name or opens a socket."""

from collections.abc import Iterable
from typing import NamedTuple

from fumehood.model.policy import addresses, rules
from fumehood.model.policy.addresses import Address, Block, Host
from fumehood.model.policy.rules import WEB_PORTS, Rule


class Verdict(NamedTuple):
    """A decision and the rule that made it, if any. A refusal has a `reason` that says what to change."""

    rule: Rule | None
    reason: str = ""

    @property
    def allowed(self) -> bool:
        return not self.reason


class Policy:
    def __init__(self, allow: Iterable[str] = (), deny: Iterable[str] = ()) -> None:
        # Sort `*` last, so that a more specific rule for the same host takes precedence.
        self.allow = sorted((rules.parse(each, "allow") for each in allow), key=lambda rule: rule.is_everything)
        self.deny = [rules.parse(each, "deny") for each in deny]
        self.denies_names = any(isinstance(rule.pattern, str) for rule in self.deny)

    def ports_for(self, name: str) -> list[range]:
        """Return the port ranges that the allow rules give to `name`."""
        return [ports for rule in self.allow if rule.matches(name) for ports in rule.ports]

    def port_edges(self, *hosts: Host) -> list[int]:
        """Return the ports, in order, at which the verdict for one of `hosts` can change."""
        ranges = (each for rule in (*self.allow, *self.deny) if any(map(rule.matches, hosts)) for each in rule.ports)
        return sorted({edge for each in ranges for edge in (each.start, each.stop)})

    def for_name(self, name: str, port: int | None) -> Verdict:
        """Decide whether `name` may be resolved, for `port` or else for any. Its addresses are checked separately."""
        if denial := self._denial(name, port):
            return denial
        if rule := next((rule for rule in self.allow if rule.matches(name, port)), None):
            return Verdict(rule)
        return _no_rule(name, port)

    def for_address(self, host: Host, address: Address, port: int | None, local: tuple[Block, ...]) -> Verdict:
        """Decide whether to connect to `address` for `host`, which is a name or that address itself.

        `local` has the addresses of the machine that runs the gateway.
        """
        by_name = self.for_name(host, port) if isinstance(host, str) else None
        if by_name and not by_name.allowed:
            return by_name
        for form in addresses.with_embedded_ipv4(address):
            if denial := self._denial(form, port):
                return denial
        covering = [rule for rule in self.allow if rule.matches(address, port) and (port or not rule.has_ports)]
        if what := addresses.why_not_public(address, local):
            covering = [rule for rule in covering if rule.is_explicit_address]
            if not covering:
                subject = f"{host} is at {address}, which" if by_name else address
                return Verdict(None, f"{subject} is {what}; add {addresses.with_port(address, port)} to allow")
        return by_name or (Verdict(covering[0]) if covering else _no_rule(address, port))

    def for_any_port(self, name: str, address: Address, local: tuple[Block, ...]) -> Verdict:
        verdicts = [self.for_address(name, address, port, local) for port in self.port_edges(name, address)]
        portless = self.for_address(name, address, None, local)  # This verdict has the clearest reason.
        return next((each for each in verdicts if each.allowed), verdicts[0] if portless.allowed else portless)

    def checks_site(self, rule: Rule) -> bool:
        """Return whether `for_site` could refuse a connection that `rule` allowed."""
        return self.denies_names or rule.is_for_names

    def for_site(self, rule: Rule, site: Host | None, port: int, what: str) -> Verdict:
        """Check the site named in a Host header or a TLS hello against `rule`, since one address serves many sites."""
        if site and (denial := self._denial(site, port)):
            return denial
        if rule.is_for_names and not (site and rule.matches(site)):
            request = f"its {what} is {site}" if site else f"it has no {what}"
            return Verdict(rule, f"{request}, and the rule is {rule.text}; connect by the name that is asked for")
        return Verdict(rule)

    def _denial(self, host: Host, port: int | None) -> Verdict | None:
        for rule in self.deny:
            if rule.matches(host, port) and (port or not rule.has_ports):
                return Verdict(rule, f"{host} is denied by {rule.text}; take that out of deny")
        return None


def _no_rule(host: Host, port: int | None) -> Verdict:
    wanted = addresses.with_port(host, None if isinstance(host, str) and port in WEB_PORTS else port)
    return Verdict(None, f"no rule allows it; add {wanted} to allow")
