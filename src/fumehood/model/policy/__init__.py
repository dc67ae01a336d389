"""The network policy as plain values: what a sandbox may connect to. `fumehood.network` enforces it."""

import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from fumehood.model import text
from fumehood.model.caching import cached_property
from fumehood.model.errors import InvalidInput
from fumehood.model.policy import rules
from fumehood.model.policy.addresses import Host
from fumehood.model.policy.decisions import Policy

MAX_RULES = 1024
MAX_CONNECTIONS = 4096

_MAX_SECRETS, _MAX_SECRET_SIZE = 64, 8192
_RESERVED_HEADERS = ("host", "content-length", "transfer-encoding", "connection", "upgrade", "te", "accept-encoding")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]{1,128}", re.ASCII)
_MIN_RATE, _MAX_RATE = 1 << 10, 1 << 34


@dataclass(frozen=True)
class Secret:
    """A credential that a sandbox can use without being able to read it.

    The sandbox gets a placeholder in the environment variable `env`. The gateway replaces the placeholder with `value`
    in the headers of HTTPS requests to `hosts`.
    """

    env: str
    value: str = field(repr=False)
    hosts: Sequence[str]

    def __post_init__(self) -> None:
        # Errors quote `env` only once it is known to be a name, since the caller may have swapped it with `value`.
        if not isinstance(self.env, str) or not re.fullmatch(r"[A-Za-z_]\w{0,127}", self.env, re.ASCII):
            raise InvalidInput("a secret's env is not a variable's name", 'Give one such as "API_KEY".')
        value = self.value.removeprefix("\ufeff").strip() if isinstance(self.value, str) else ""
        if not (0 < len(value) <= _MAX_SECRET_SIZE and value.isascii() and value.isprintable()):
            hint = f"Give one line of ASCII text, of 1 to {_MAX_SECRET_SIZE} characters."
            raise InvalidInput(f"the value of the secret {self.env} cannot go into a header", hint)
        object.__setattr__(self, "value", value)
        object.__setattr__(self, "hosts", _rule_list(self.hosts, "hosts"))
        if not self._rules or any(rule.is_everything for rule in self._rules):
            raise InvalidInput(f"the secret {self.env} must name its hosts", 'Give some such as ["api.example.com"].')

    @cached_property
    def _rules(self) -> list[rules.Rule]:
        return [rules.parse(each, "hosts") for each in self.hosts]

    @property
    def placeholder(self) -> str:
        """The value that the sandbox sees. It never changes, so a process in a snapshot can keep using it."""
        return f"fumehood-{self.env}-placeholder"

    def _is_for(self, host: Host, port: int) -> bool:
        return any(rule.matches(host, port) for rule in self._rules)

    @property
    def _hidden(self) -> Sequence[str]:
        """The strings to mask in responses."""
        return (self.value,)


@dataclass(frozen=True)
class HeaderSecret(Secret):
    """A header that the gateway adds to requests, so the sandbox needs no placeholder. `env` only identifies it."""

    header: str
    hidden: Sequence[str] = field(repr=False)

    def __post_init__(self) -> None:
        if not _HEADER_NAME.fullmatch(self.header) or self.header.lower() in _RESERVED_HEADERS:
            raise InvalidInput(f"the gateway cannot set the header {self.header!r:.80}", "Use another header name.")
        super().__post_init__()

    @property
    def _hidden(self) -> Sequence[str]:
        return self.hidden


@dataclass(frozen=True, kw_only=True)
class ConnectionRequest:
    """A connection that no rule covers, which waits for the answer of a network's `ask`."""

    host: str
    port: int


Answer = Literal["once", "always", "deny"]
Ask = Callable[[ConnectionRequest], Answer | bool | Awaitable[Answer | bool]]


@dataclass(frozen=True)
class Network:
    """What a sandbox may connect to. A `deny` rule overrides any `allow` rule.

    `ask` decides a connection that no rule covers, by returning `"once"`, `"always"` or `"deny"`.
    `docs/guides/network.md` has the syntax of the rules.
    """

    allow: Sequence[str] = ()
    deny: Sequence[str] = ()
    secrets: Sequence[Secret] = ()
    _: KW_ONLY
    mode: Literal["gateway", "routed"] = "gateway"
    max_connections: int = 128
    max_bytes_per_second: int | None = None
    ask: Ask | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in ("allow", "deny"):
            object.__setattr__(self, name, _rule_list(getattr(self, name), name))
        self._policy  # noqa: B018  (Parse the rules now, so that errors point at the caller.)
        object.__setattr__(self, "secrets", _secrets(self.secrets))
        if self.mode not in ("gateway", "routed"):
            raise InvalidInput(f"mode cannot be {self.mode!r:.80}", 'It must be "gateway" or "routed".')
        if self.ask is not None and not callable(self.ask):
            raise InvalidInput(f"ask cannot be {self.ask!r:.80}", "Give a function that takes a request.")
        if self.ask and self.mode == "routed":
            raise InvalidInput("a routed connection cannot wait for an answer", "Use the gateway, or do not ask.")
        if type(count := self.max_connections) is not int or not 0 < count <= MAX_CONNECTIONS:
            raise InvalidInput(f"max_connections cannot be {count!r:.80}", f"It must be from 1 to {MAX_CONNECTIONS}.")
        rate = self.max_bytes_per_second
        if rate is not None and not (type(rate) is int and _MIN_RATE <= rate <= _MAX_RATE):
            hint = f"It must be a whole number, from {text.format_size(_MIN_RATE)} to {text.format_size(_MAX_RATE)}."
            raise InvalidInput(f"max_bytes_per_second cannot be {rate!r:.80}", hint)

    @cached_property
    def _policy(self) -> Policy:
        return Policy(self.allow, self.deny)

    @property
    def _placeholders(self) -> list[Secret]:
        """The secrets that have a placeholder."""
        return [each for each in self.secrets if not isinstance(each, HeaderSecret)]


def is_routed(network: Network | None) -> bool:
    return network is not None and network.mode == "routed"


def _rule_list(value: object, name: str) -> tuple[str, ...]:
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple | set | frozenset):
        raise InvalidInput(f"{name} cannot be a {type(value).__name__}", 'Give a list, such as ["example.com"].')
    if len(listed) > MAX_RULES:
        raise InvalidInput(f"{name} has {len(listed)} rules", f"The limit is {MAX_RULES}. Use wildcards or blocks.")
    return tuple(listed)


def _secrets(value: object) -> tuple[Secret, ...]:
    listed = [value] if isinstance(value, Secret) else value
    if not isinstance(listed, list | tuple) or not all(isinstance(each, Secret) for each in listed):
        raise InvalidInput("secrets is not a list of Secret", "Give [Secret(env=..., value=..., hosts=[...])].")
    if len(listed) > _MAX_SECRETS or len({each.env for each in listed}) < len(listed):
        raise InvalidInput("there are too many secrets, or two for one variable", f"Give up to {_MAX_SECRETS}.")
    return tuple(listed)
