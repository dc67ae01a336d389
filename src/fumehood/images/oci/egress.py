"""Apply a network policy to a tenant's pull or a Dockerfile's download, including its redirects. This blocks."""

import http.client
import io
import socket
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from fumehood.model.errors import AccessDenied
from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Address, Host
from fumehood.model.policy.decisions import Policy
from fumehood.network import names
from fumehood.network.trust import Trust
from fumehood.storage.store import Tenancy


class _CheckedReader(io.RawIOBase):
    """Calls `check` before each read. A socket's timeout alone would never stop a server that trickles its headers."""

    def __init__(self, raw: Any, check: Callable[[], object]) -> None:
        self._raw, self._check = raw, check

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> Any:
        self._check()
        return self._raw.readinto(buffer)

    def close(self) -> None:
        self._raw.close()
        super().close()


class TenantHandler(urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
    """Connects only to addresses that the policy allows. `mirror` is exempt, because the operator chose it.

    `check` is called while a response arrives, and may raise to end it.
    """

    def __init__(self, tenancy: Tenancy, mirror: str | None, check: Callable[[], object]) -> None:
        self._check = check
        urllib.request.HTTPSHandler.__init__(self, context=Trust().context)
        self._policy = Policy(tenancy.allow, tenancy.deny)
        self._mirror = urlsplit(mirror) if mirror else None

    def do_open(self, http_class: Any, req: urllib.request.Request, **options: Any) -> http.client.HTTPResponse:
        url = urlsplit(req.full_url)
        if (mirror := self._mirror) and url.netloc == mirror.netloc:
            return super().do_open(http_class, req, **options)
        port = url.port or (443 if url.scheme == "https" else 80)
        allowed = self._allowed_addresses(addresses.parse_host(url.hostname or ""), port)
        is_proxied = req.has_proxy() or bool(vars(req).get("_tunnel_host"))

        def connect(_address: object, *rest: Any) -> socket.socket:
            for address in allowed[:-1]:
                with suppress(OSError):
                    return socket.create_connection((str(address), port), *rest)
            if not allowed:
                raise socket.gaierror(f"{url.hostname} has no address")
            return socket.create_connection((str(allowed[-1]), port), *rest)

        def new_connection(*arguments: Any, **more: Any) -> Any:
            connection = http_class(*arguments, **more)
            connection.response_class = self._new_response
            if not is_proxied:
                connection._create_connection = connect
            return connection

        return super().do_open(new_connection, req, **options)

    def _new_response(self, *arguments: Any, **more: Any) -> http.client.HTTPResponse:
        response = http.client.HTTPResponse(*arguments, **more)
        response.fp = io.BufferedReader(_CheckedReader(response.fp.detach(), self._check))
        return response

    def _allowed_addresses(self, host: Host, port: int) -> list[Address]:
        found = [] if isinstance(host, str) else [host]
        if isinstance(host, str) and self._policy.for_name(host, port).allowed:
            with suppress(OSError):
                looked_up = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
                found = [addresses.normalize(ip_address(str(each[4][0]).partition("%")[0])) for each in looked_up]
            if not found:
                return []  # Only an upstream proxy may know it.
        local = names.own_addresses()
        if allowed := [each for each in found if self._policy.for_address(host, each, port, local).allowed]:
            return allowed
        # The verdict's reason is left out, since it would reveal what the name resolves to.
        target = addresses.with_port(host, port)
        raise AccessDenied(f"this server fetches nothing from {target}", "Import the image, or ask its operator.")
