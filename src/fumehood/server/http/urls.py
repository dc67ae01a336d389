"""The URLs at which clients reach published ports and lab links."""

from collections.abc import Callable

from fastapi import Request

from fumehood.config import ServerConfig
from fumehood.server.tenancy.callers import Caller


class UrlBuilder:
    """Builds URLs. A private server has no `port`, and opens one with `listen_for_links` when it first needs it."""

    def __init__(self, config: ServerConfig, port: int | None, listen_for_links: Callable[[], int]) -> None:
        self._config, self._port, self._listen_for_links = config, port, listen_for_links

    def origin(self, caller: Caller, request: Request) -> tuple[str, str]:
        """Return the scheme and the ports' domain. The port is the one the client used, which may be a proxy's."""
        if self._port is None:
            return "http", "localhost"
        port = request.headers.get("host", "").rpartition("]")[2].partition(":")[2] if caller.key else str(self._port)
        is_secure = self._config.tls_certificate or request.headers.get("x-forwarded-proto") == "https"
        return "https" if is_secure else "http", self._config.port_domain + (f":{port}" if port.isdecimal() else "")

    def for_port(self, caller: Caller, request: Request, token: str) -> str:
        scheme, domain = self.origin(caller, request)
        return f"{scheme}://{token}.{domain}"

    def for_link(self, caller: Caller, request: Request, token: str) -> str:
        return self.for_port(caller, request, token) + ("" if self._port else f":{self._listen_for_links()}")
