"""Recognizes and authenticates requests in E2B's protocol. A sandbox's id alone is never a credential."""

import re
from contextlib import suppress
from typing import Literal

from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from fumehood.model.errors import NotFound, SandboxGone
from fumehood.sandbox.net import egress, relays
from fumehood.server.e2b import errors
from fumehood.server.e2b.networks import NetworkTranslator
from fumehood.server.e2b.tokens import TokenSigner
from fumehood.server.http import port_proxy, queries
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.ports import connect_to_port
from fumehood.server.services.sandboxes import SandboxService
from fumehood.server.tenancy.callers import Caller, Callers
from fumehood.server.tenancy.tenants import BadKey, Redact

Headers = dict[bytes, bytes]

# The SDKs expect E2B's daemons on these ports of a sandbox. This server answers for them.
_ENVD_PORT, _INTERPRETER_PORT = b"49983", b"49999"
_TRAFFIC_TOKEN = "e2b-traffic-access-token"
_CONTROL_PATHS = ("sandboxes", "snapshots", "templates", "secrets", "volumes", "volumecontent", "v2", "v3")
_ENVD_PATHS = ("process.Process", "filesystem.Filesystem", "files", "execute", "contexts")


def api_of(path: str, headers: Headers) -> Literal["control", "envd"] | None:
    """Return which of E2B's APIs a request is for: the control plane, or that of the daemons in a sandbox."""
    top = path[1:].partition("/")[0]
    if top in _ENVD_PATHS or (top == "health" and b"e2b-sandbox-id" in headers):
        return "envd"
    return "control" if top in _CONTROL_PATHS else None


class Authenticator:
    def __init__(self, callers: Callers, tokens: TokenSigner) -> None:
        self._callers, self._tokens = callers, tokens

    def authenticate(self, scope: Scope) -> Caller:
        """Return the request's caller. For an envd request, also put its sandbox's id into the ASGI scope."""
        request, verify = HTTPConnection(scope), self._tokens.verify
        headers, query, parts = request.headers, queries.exact(request), scope["path"].split("/")[1:]
        match scope["e2b"], parts:
            case "envd", ["files"] if "signature" in query:
                operation = "read" if scope.get("method") == "GET" else "write"
                caller, scope["sandbox"] = self._tokens.verify_signed_url(query, operation)
                return caller
            case "envd", _:
                scope["sandbox"] = sandbox_id = headers.get("e2b-sandbox-id", "")
                if parts[0] == "contexts":  # The SDKs send only the traffic token there.
                    return verify(headers.get(_TRAFFIC_TOKEN), "traffic", sandbox_id)
                return verify(headers.get("x-access-token"), "access", sandbox_id)
            case _, ["volumecontent", volume, _]:
                return verify(headers.get("authorization", "").removeprefix("Bearer "), "volume", volume)
            case _, ["templates", _, "files", digest] if scope.get("method") == "PUT":
                return verify(query.get("token"), "upload", digest)
        if not (key := headers.get("x-api-key", "").strip()):
            raise BadKey("the request has no key", "Set E2B_API_KEY, as `fumehood serve --print-env` shows.")
        with suppress(ValueError, BadKey):  # Some clients accept only a key made of `e2b_` and hexadecimal digits.
            return self._callers.with_secret(bytes.fromhex(key.removeprefix("e2b_")).decode())
        return self._callers.with_secret(key)


class PortRouter:
    """Forwards requests to a sandbox's port, which E2B's SDKs name in the host name or in headers."""

    def __init__(
        self, domain: str, sandboxes: SandboxService, tokens: TokenSigner, networks: NetworkTranslator, redact: Redact
    ) -> None:
        self._host = re.compile(rf"(\d{{1,5}})-([0-9a-f]{{12}})\.([0-9a-f]+)\.{re.escape(domain)}\.?(:\d*)?", re.ASCII)
        self._sandboxes, self._tokens, self._networks, self._redact = sandboxes, tokens, networks, redact

    def _match_host(self, headers: Headers) -> re.Match[str] | None:
        return self._host.fullmatch(headers.get(b"host", b"").decode("latin-1").lower())

    def matches(self, headers: Headers) -> bool:
        port = headers.get(b"e2b-sandbox-port", _ENVD_PORT)
        return port not in (_ENVD_PORT, _INTERPRETER_PORT) or bool(self._match_host(headers))

    async def forward(self, headers: Headers, scope: Scope, receive: Receive, send: Send) -> None:
        async def answer(send: Send) -> None:
            sandbox, port = self._destination(headers)
            await self._networks.refresh(sandbox)
            if (network := sandbox.controller.options.network) and (
                port == egress.PROXY[1]
                or any(address[1] == port for address in relays.fixed_listeners(network._policy))
            ):
                raise NotFound("that port leads out of the sandbox")
            changes = {_TRAFFIC_TOKEN.encode(): b"", b"x-access-token": b""}
            if mask := sandbox.meta.e2b.get("network", {}).get("maskRequestHost"):
                changes[b"host"] = mask.replace("${PORT}", str(port)).encode()
            kept = [each for each in scope["headers"] if each[0] not in changes] + [e for e in changes.items() if e[1]]
            await port_proxy.forward(connect_to_port(sandbox, port), {**scope, "headers": kept}, receive, send)

        def page(error: Exception) -> Response | None:
            return errors.port_response(self._redact, error, self._address(headers)[1])

        await port_proxy.with_error_page(self._redact, answer, scope, receive, send, page)

    def _address(self, headers: Headers) -> tuple[str, str]:
        """Return the port and the sandbox's id, as the client wrote them."""
        if host := self._match_host(headers):
            return host[1], host[2]
        return headers[b"e2b-sandbox-port"].decode("latin-1"), headers.get(b"e2b-sandbox-id", b"").decode("latin-1")

    def _destination(self, headers: Headers) -> tuple[SandboxRecord, int]:
        (port, sandbox_id), traffic = (
            self._address(headers),
            headers.get(_TRAFFIC_TOKEN.encode(), b"").decode("latin-1"),
        )
        host = self._match_host(headers)  # The host name has a token of its own.
        caller = self._tokens.verify(host[3] if host else traffic, "host" if host else "traffic", sandbox_id)
        try:
            sandbox = self._sandboxes.find(caller, sandbox_id)
        except NotFound as error:
            raise SandboxGone(error.cause) from None
        if sandbox.meta.e2b.get("network", {}).get("allowPublicTraffic") is False:
            self._tokens.verify(traffic, "traffic", sandbox_id)
        if not re.fullmatch(r"\d{1,5}", port, re.ASCII) or not 0 < int(port) < 1 << 16:
            raise NotFound("there is no such port")
        return sandbox, int(port)
