"""The host's upstream proxy, as configured by `https_proxy`, `http_proxy`, `all_proxy` and `no_proxy`."""

import base64
import os
from contextlib import suppress
from ipaddress import ip_network
from typing import NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit

from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Host


class Proxy(NamedTuple):
    host: Host
    port: int
    is_tls: bool
    headers: list[tuple[bytes, bytes]]


class Proxies:
    """The proxies that the host's environment variables name when this is created."""

    def __init__(self) -> None:
        self._plain = _proxy("http_proxy") or _proxy("all_proxy", preferred="http_proxy")
        self._tunnel = _proxy("https_proxy") or _proxy("all_proxy", preferred="https_proxy")
        self._exceptions = _variable("no_proxy").lower().replace(",", " ").split()

    def choose(self, host: Host, port: int, *, plain_http: bool) -> Proxy | None:
        if any(_bypasses(each, host, port) for each in self._exceptions):
            return None
        return self._plain if plain_http else self._tunnel


def _variable(name: str) -> str:
    return (os.environ.get(name) or os.environ.get(name.upper(), "")).strip()


def _proxy(name: str, preferred: str = "") -> Proxy | None:
    """Parse the variable `name`. Errors never quote its value, which may contain a password."""
    if not (value := _variable(name)):
        return None
    try:
        url = urlsplit(value if "://" in value else f"http://{value}")
        host, port = addresses.parse_host(url.hostname or ""), url.port
    except ValueError:
        raise InvalidInput(f"the host's {name} is not a URL", "Use one such as http://example.com:3128.") from None
    if url.scheme not in ("http", "https"):
        hint = f"Set {preferred or name} to an HTTP proxy, or unset {name}."
        raise Unsupported(f"the host's {name} is not an HTTP proxy, so the gateway cannot go through it", hint)
    credentials = b":".join(unquote_to_bytes(each or "") for each in (url.username, url.password))
    headers = [(b"Proxy-Authorization", b"Basic " + base64.b64encode(credentials))] if url.username else []
    return Proxy(host, port or (443 if url.scheme == "https" else 80), url.scheme == "https", headers)


def _bypasses(entry: str, host: Host, port: int) -> bool:
    """Match an entry of `no_proxy` as curl does: a name covers its subdomains, and a block covers its addresses."""
    pattern, only_port = addresses.split_port(entry)
    if only_port not in (None, str(port)):
        return False
    if isinstance(host, str) or pattern == "*":
        return pattern == "*" or f".{host}".endswith("." + pattern.lstrip("*.").removesuffix("."))
    with suppress(ValueError):
        return host in ip_network(pattern, strict=False)
    return False
