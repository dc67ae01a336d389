"""Capabilities: adding, signing, sharing and calling them."""

import base64
from typing import Annotated, Any

from fastapi import Body, Path, Query, Request
from starlette.responses import Response

from fumehood.capabilities import keys, payloads, repository, rights
from fumehood.capabilities.calling import Call
from fumehood.capabilities.package import Package
from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage
from fumehood.model import encoding
from fumehood.model.errors import AccessDenied, InputRejected, InvalidInput, LimitExceeded
from fumehood.server import schemas
from fumehood.server.capabilities import TenantsRegistrar, listed, resolve
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import Visiting, route

Reference = Annotated[str, Path(description="ID, ID@VERSION or ID@sha256:DIGEST. Another tenant's starts with OWNER:.")]

_EXAMPLE = {"id": "add", "runtime": "python", "entry_point": "add", "source": "def add(v): return v['a'] + v['b']"}


def _own(visit: RequestContext, reference: str) -> tuple[TenantsRegistrar, str]:
    registrar, rest = resolve(visit, reference)
    if registrar.host.owner:
        raise AccessDenied(f"only {registrar.host.owner} can change that capability", "Ask them, or add your own.")
    return registrar, rest


def _attached(given: object) -> dict[str, bytes]:
    try:
        if isinstance(given, dict):
            return {name: base64.b64decode("".join(each.split()), validate=True) for name, each in given.items()}
    except (ValueError, AttributeError):
        pass
    raise InvalidInput("attached_base64 is unsound", "Give each file's path, with its content in base64.")


@route("POST", "/capabilities", "store", Capability, status=201)
async def add_capability(visit: Visiting, body: Annotated[dict[str, Any], Body(examples=[_EXAMPLE])]) -> Response:
    """The body is a manifest. `attached_base64` has the files that it names, and `signature` a DSSE envelope."""
    attached, signature = body.pop("attached_base64", None), body.pop("signature", None)
    if not isinstance(signature, dict | None):
        raise InvalidInput("signature is no DSSE envelope", "Give the content of the .sig file.")
    visit.is_starting = True
    visit.end_with_its_client()
    registrar = TenantsRegistrar(visit)
    return reply(registrar.described(await registrar.add(Package(body, _attached(attached or {}), signature))), 201)


@route("GET", "/capabilities", "read", list[Capability])
async def list_capabilities(
    visit: Visiting, shared: Annotated[bool, Query(description="Those that others have shared, instead.")] = False
) -> Response:
    """Every version of each."""
    return reply(await listed(visit, shared=shared))


@route("GET", "/capabilities/{capability}", "read", Capability)
async def describe_capability(visit: Visiting, capability: Reference) -> Response:
    registrar, reference = resolve(visit, capability)
    return reply(registrar.described(await registrar.show(reference)))


@route("DELETE", "/capabilities/{capability}", "store")
async def remove_capability(visit: Visiting, capability: Reference) -> Response:
    """An id alone stands for every version. Its shares and its usage go with the last."""
    registrar, reference = _own(visit, capability)
    await registrar.remove(reference)
    if not registrar.shelf.names(identity := repository.split(reference)[0]):
        await visit.service.tenants.unshare(registrar.tenant, identity, registrar.tenant.grantees(identity))
    return nothing()


@route("POST", "/capabilities/{capability}/call", "run", CallResult, takes_bytes=True)
async def call_capability(visit: Visiting, request: Request, capability: Reference, receipt: bool = False) -> Response:
    """The body is the input, which is any JSON value. An empty one stands for `{}`."""
    registrar, reference = resolve(visit, capability)
    stored, data = registrar.shelf.find(reference), bytearray()
    most = stored.manifest.limits.get("max_input_bytes", payloads.MAX_BYTES)
    try:
        visit.stream_the_body(most)
        async for piece in request.stream():
            visit.spend(len(piece))
            data += piece
    except LimitExceeded:
        raise rights.too_large(InputRejected, stored.manifest, "input", most) from None
    visit.is_running_code = True
    visit.end_with_its_client()
    call = Call(registrar.host, stored, visit.caller.tenant.name, wants_receipt=receipt)
    output, fields = await call.make(payloads.as_utf8(bytes(data)))
    # It is known to be JSON, and the server never parses what is this large.
    body = b'{"output": %b, %b' % (output.strip(), encoding.dumps(fields)[1:].encode())
    return Response(body, media_type="application/json")


@route("GET", "/capabilities/{capability}/signature", "read", dict[str, Any])
async def get_signature(visit: Visiting, capability: Reference) -> Response:
    """A DSSE envelope, with the statement that is to be signed and any signatures that it has."""
    registrar, reference = resolve(visit, capability)
    return reply(await registrar.envelope(reference))


@route("POST", "/capabilities/{capability}/signature", "store", Capability)
async def add_signature(visit: Visiting, capability: Reference, body: dict[str, Any]) -> Response:
    """The body is a DSSE envelope of its statement."""
    registrar, reference = _own(visit, capability)
    return reply(registrar.described(await registrar.endorse(reference, body)))


@route("POST", "/capabilities/{capability}/verify", "read", Capability)
async def verify_capability(visit: Visiting, capability: Reference, body: schemas.VerifyIn | None = None) -> Response:
    """Read all of it again. One of the `keys`, or else of the operator's, must have signed it."""
    registrar, reference = resolve(visit, capability)
    # Each is a key's text, and never a path.
    trusted = [keys.spelling(key) for each in (body.keys if body else ()) for key in keys.parse_public(each)]
    visit.end_with_its_client()
    async with visit.caller.tenant.bringing:
        return reply(registrar.described(await registrar.verify(reference, trusted)))


def _shared(visit: RequestContext, capability: str) -> str:
    registrar, reference = _own(visit, capability)
    if "@" in reference:
        raise InvalidInput("a capability is shared with all of its versions", "Give its id alone.")
    registrar.shelf.matching(reference)
    return repository.split(reference)[0]


@route("PUT", "/capabilities/{capability}/shares/{tenant}", "store")
async def share_capability(visit: Visiting, capability: str, tenant: str) -> Response:
    """Let that tenant see and call it. The reply is the same whether or not there is one of that name."""
    await visit.service.tenants.share(visit.caller.tenant, _shared(visit, capability), tenant)
    return nothing()


@route("DELETE", "/capabilities/{capability}/shares/{tenant}", "store")
async def unshare_capability(visit: Visiting, capability: str, tenant: str) -> Response:
    await visit.service.tenants.unshare(visit.caller.tenant, _shared(visit, capability), [tenant])
    return nothing()


@route("GET", "/capability-usage", "read", list[CapabilityUsage])
async def capability_usage(visit: Visiting, id: str | None = None) -> Response:
    """Of the tenant's own capabilities, for each version and caller."""
    return reply(await TenantsRegistrar(visit).usage(id))


@route("GET", "/receipt-key", "read", schemas.ReceiptKeyOut)
async def receipt_key(visit: Visiting) -> Response:
    """The public key that this server's receipts verify with."""
    return reply({"key": await TenantsRegistrar(visit).receipt_key()})
