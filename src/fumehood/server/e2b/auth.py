"""Which requests are in E2B's protocol, and whose each is. A sandbox's id alone never says that."""

import re
from contextlib import suppress
from typing import Literal

from starlette.requests import HTTPConnection
from starlette.types import Receive, Scope, Send

from fumehood.model.errors import NotFound
from fumehood.sandbox.net import egress, relays
from fumehood.server.e2b import networks, tokens
from fumehood.server.http import port_proxy
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.service import Service
from fumehood.server.tenancy.tenants import BadKey, Caller

Side = Literal["control", "inside"]
Headers = dict[bytes, bytes]

# The SDKs' own ports, at which this server answers in the sandbox's place.
_ENVD, _INTERPRETER = b"49983", b"49999"
_TRAFFIC_TOKEN = "e2b-traffic-access-token"
_CONTROL = ("sandboxes", "snapshots", "templates", "secrets", "volumes", "volumecontent", "v2", "v3")
_INSIDE = ("process.Process", "filesystem.Filesystem", "files", "execute", "contexts")


def side_of(path: str, headers: Headers) -> Side | None:
    top = path[1:].partition("/")[0]
    if top in _INSIDE or (top == "health" and b"e2b-sandbox-id" in headers):
        return "inside"
    return "control" if top in _CONTROL else None


def caller_of(service: Service, scope: Scope) -> Caller:
    """For the inside, it also puts the sandbox's id into the scope."""
    request = HTTPConnection(scope)
    headers, query, parts = request.headers, request.query_params, scope["path"].split("/")[1:]
    match scope["e2b"], parts:
        case "inside", ["files"] if "signature" in query:
            caller, hosted = tokens.signer(service, query, "read" if scope.get("method") == "GET" else "write")
            scope["sandbox"] = hosted.id
            return caller
        case "inside", _:
            scope["sandbox"] = sandbox = headers.get("e2b-sandbox-id", "")
            if parts[0] == "contexts":  # The SDKs send no other there.
                return tokens.holder(service, headers.get(_TRAFFIC_TOKEN), "traffic", sandbox)
            return tokens.holder(service, headers.get("x-access-token"), "access", sandbox)
        case _, ["volumecontent", volume, _]:
            return tokens.holder(service, headers.get("authorization", "").removeprefix("Bearer "), "volume", volume)
        case _, ["templates", _, "files", digest] if scope.get("method") == "PUT":
            return tokens.holder(service, query.get("token"), "upload", digest)
    if not (key := headers.get("x-api-key", "").strip()):
        raise BadKey("the request has no key", "Set E2B_API_KEY, as `fumehood serve --print-env` shows.")
    with suppress(ValueError, BadKey):  # Some clients take only a key that is `e2b_` and hexadecimal digits.
        return service.tenants.caller_with(bytes.fromhex(key.removeprefix("e2b_")).decode())
    return service.tenants.caller_with(key)


def _in_the_host(service: Service, headers: Headers) -> re.Match[str] | None:
    pattern = rf"(\d{{1,5}})-([0-9a-f]{{12}})\.([0-9a-f]+)\.{re.escape(service.settings.port_domain)}\.?(:\d*)?"
    return re.fullmatch(pattern, headers.get(b"host", b"").decode("latin-1").lower(), re.ASCII)


def is_for_a_port(service: Service, headers: Headers) -> bool:
    return headers.get(b"e2b-sandbox-port", _ENVD) not in (_ENVD, _INTERPRETER) or bool(_in_the_host(service, headers))


async def carry_to_a_port(service: Service, headers: Headers, scope: Scope, receive: Receive, send: Send) -> None:
    async def answer(send: Send) -> None:
        hosted, port = _destination(service, headers)
        await networks.renew(service, hosted)
        if (network := hosted.controller.settings.network) and (
            port == egress.PROXY[1] or any(place[1] == port for place in relays.fixed_places(network._policy))
        ):
            raise NotFound("that port leads out of the sandbox")
        passed = {_TRAFFIC_TOKEN.encode(): b"", b"x-access-token": b""}
        if mask := hosted.terms.e2b.get("network", {}).get("maskRequestHost"):
            passed[b"host"] = mask.replace("${PORT}", str(port)).encode()
        kept = [each for each in scope["headers"] if each[0] not in passed] + [e for e in passed.items() if e[1]]
        await port_proxy.pass_on(port_proxy.connected(hosted, port), {**scope, "headers": kept}, receive, send)

    await port_proxy.telling_failures(service, answer, scope, receive, send)


def _destination(service: Service, headers: Headers) -> tuple[SandboxRecord, int]:
    """By the host name, which has a token of its own, or else by headers."""
    named = _in_the_host(service, headers)
    port, sandbox = (
        named.group(1, 2)
        if named
        else (headers.get(name, b"").decode("latin-1") for name in (b"e2b-sandbox-port", b"e2b-sandbox-id"))
    )
    traffic = headers.get(_TRAFFIC_TOKEN.encode(), b"").decode("latin-1")
    caller = tokens.holder(service, named[3] if named else traffic, "host" if named else "traffic", sandbox)
    hosted = service.fleet.find(caller.tenant, sandbox)
    if hosted.terms.e2b.get("network", {}).get("allowPublicTraffic") is False:
        tokens.holder(service, traffic, "traffic", sandbox)
    if not re.fullmatch(r"\d{1,5}", port, re.ASCII) or not 0 < int(port) < 1 << 16:
        raise NotFound("there is no such port")
    return hosted, int(port)
