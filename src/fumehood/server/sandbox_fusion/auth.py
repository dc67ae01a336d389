"""Finds the caller of `/run_code`, whose clients cannot set a header."""

import base64
import binascii
import ipaddress
from contextlib import suppress
from urllib.parse import urlsplit

from fumehood.config import ServerConfig
from fumehood.model.errors import AccessDenied
from fumehood.server.tenancy.callers import Caller, Callers
from fumehood.server.tenancy.tenants import BadKey

PATH = "/run_code"

_SEND_A_KEY = "Put a key in the URL, as in http://:KEY@HOST:PORT, or send `Authorization: Bearer KEY`."


class Authenticator:
    def __init__(self, callers: Callers, config: ServerConfig) -> None:
        self._callers, self._config = callers, config

    def authenticate(self, headers: dict[bytes, bytes]) -> Caller:
        """A key that is wrong is refused, and never taken for no key."""
        if b"authorization" in headers:
            return self._callers.with_secret(_secret_in(headers[b"authorization"]))
        if not (tenant := self._config.run_code_tenant):
            raise BadKey("the request has no key", f"{_SEND_A_KEY} Or have the operator set run_code_tenant.")
        self._refuse_web_pages(headers)
        return self._callers.anonymous(tenant, "run_code_tenant", ("run",))

    def _refuse_web_pages(self, headers: dict[bytes, bytes]) -> None:
        """Any page that someone opens can make their browser post to a loopback or private address."""
        if b"origin" in headers:
            raise AccessDenied("a web page cannot run code without a key", _SEND_A_KEY)
        # A page needs the server's consent to send this type to another origin, and never gets it.
        if headers.get(b"content-type", b"").partition(b";")[0].strip().lower() != b"application/json":
            raise AccessDenied("a request with no key must be JSON", "Send `Content-Type: application/json`.")
        # A page can point its own name at loopback, which makes the server part of its origin.
        if ipaddress.ip_address(self._config.listen_host).is_loopback and not _is_fixed(headers.get(b"host", b"")):
            raise AccessDenied("a request with no key must call this server localhost or use its address", _SEND_A_KEY)


def _secret_in(header: bytes) -> str | None:
    """HTTP clients send the user and password of a URL as `Basic`. The key may be either."""
    scheme, _, value = header.decode("latin-1").partition(" ")
    if scheme.lower() == "basic":
        with suppress(binascii.Error, ValueError):
            user, _, password = base64.b64decode(value).decode().partition(":")
            return password or user
    return value.strip() if scheme.lower() == "bearer" else None


def _is_fixed(host: bytes) -> bool:
    """Return whether a `Host` header has a name that no DNS server can point elsewhere."""
    try:
        name = urlsplit("//" + host.decode()).hostname or ""
        return name == "localhost" or bool(ipaddress.ip_address(name))
    except ValueError:
        return False
