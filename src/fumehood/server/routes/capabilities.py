"""Routes to add, sign, share and call capabilities."""

from typing import Annotated, Any

import msgspec
from fastapi import Body, Path, Query, Request
from starlette.responses import Response

from fumehood.capabilities.package import Package
from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage
from fumehood.model import encoding
from fumehood.model.errors import InvalidInput
from fumehood.server import schemas
from fumehood.server.http.dependencies import Auth, Context, provide
from fumehood.server.http.listing import Paged
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route
from fumehood.server.services.capabilities import CapabilityService

ONE = "/capabilities/{capability}"

Capabilities = Annotated[CapabilityService, provide(CapabilityService)]
Reference = Annotated[str, Path(description="ID, ID@VERSION or ID@sha256:DIGEST. Another tenant's starts with OWNER:.")]

_EXAMPLE = {"id": "add", "runtime": "python", "entry_point": "add", "source": "def add(v): return v['a'] + v['b']"}


def _attached(given: object) -> dict[str, bytes]:
    try:
        encoded = msgspec.convert(given, dict[str, str])
        return {name: encoding.from_base64(each) for name, each in encoded.items()}
    except (ValueError, msgspec.ValidationError):
        raise InvalidInput("attached_base64 is invalid", "Give each file's path, with its content in base64.") from None


@route("POST", "/capabilities", "store", Capability, status=201)
async def add_capability(
    ctx: Context, caller: Auth, service: Capabilities, body: Annotated[dict[str, Any], Body(examples=[_EXAMPLE])]
) -> Response:
    """Add a capability from a manifest. `attached_base64` holds the files it names, and `signature` a DSSE envelope."""
    attached, signature = body.pop("attached_base64", None), body.pop("signature", None)
    if not isinstance(signature, dict | None):
        raise InvalidInput("signature is not a DSSE envelope", "Give the content of the .sig file.")
    ctx.cancel_on_disconnect()
    return json_response(await service.add(caller, Package(body, _attached(attached or {}), signature)), 201)


@route("GET", "/capabilities", "read", list[Capability])
async def list_capabilities(
    listing: Paged,
    caller: Auth,
    service: Capabilities,
    shared: Annotated[bool, Query(description="List those that other tenants have shared instead.")] = False,
) -> Response:
    """List every version of each capability."""
    return listing.respond(await service.all(caller, shared=shared))


@route("GET", ONE, "read", Capability)
async def describe_capability(caller: Auth, service: Capabilities, capability: Reference) -> Response:
    return json_response(await service.show(caller, capability))


@route("DELETE", ONE, "store")
async def remove_capability(caller: Auth, service: Capabilities, capability: Reference) -> None:
    """Remove one version, or all of them if only an id is given. Shares and usage are removed with the last."""
    await service.remove(caller, capability)


@route("POST", f"{ONE}/call", "run", CallResult, takes_bytes=True)
async def call_capability(
    ctx: Context, caller: Auth, service: Capabilities, request: Request, capability: Reference, receipt: bool = False
) -> Response:
    """Call a capability. The body is its input, which is any JSON value. An empty body stands for `{}`."""
    upload = ctx.upload(request, then_cancel_on_disconnect=True)
    output, fields = await service.call_raw(caller, capability, upload, receipt=receipt)
    # The output is known to be JSON, and may be too large for the server to parse.
    body = b'{"output": %b, %b' % (output.strip(), encoding.dumps(fields)[1:].encode())
    return Response(body, media_type="application/json")


@route("GET", f"{ONE}/signature", "read", dict[str, Any])
async def get_signature(caller: Auth, service: Capabilities, capability: Reference) -> Response:
    """Return a DSSE envelope with the statement to sign, and any signatures that it already has."""
    return json_response(await service.envelope(caller, capability))


@route("POST", f"{ONE}/signature", "store", Capability)
async def add_signature(caller: Auth, service: Capabilities, capability: Reference, body: dict[str, Any]) -> Response:
    """Add signatures. The body is a DSSE envelope of the capability's statement."""
    return json_response(await service.add_signatures(caller, capability, body))


@route("POST", f"{ONE}/verify", "read", Capability)
async def verify_capability(
    ctx: Context, caller: Auth, service: Capabilities, capability: Reference, body: schemas.VerifyIn | None = None
) -> Response:
    """Check all of a capability's content, and that one of `keys` signed it.

    The default is the operator's keys. With no keys at all, any signer is accepted.
    """
    ctx.cancel_on_disconnect()
    return json_response(await service.verify(caller, capability, body.keys if body else ()))


@route("PUT", f"{ONE}/shares/{{tenant}}", "store")
async def share_capability(caller: Auth, service: Capabilities, capability: str, tenant: str) -> None:
    """Let another tenant see and call a capability. The response does not reveal whether that tenant exists."""
    await service.share(caller, capability, tenant, is_shared=True)


@route("DELETE", f"{ONE}/shares/{{tenant}}", "store")
async def unshare_capability(caller: Auth, service: Capabilities, capability: str, tenant: str) -> None:
    await service.share(caller, capability, tenant, is_shared=False)


@route("GET", "/capability-usage", "read", list[CapabilityUsage])
async def capability_usage(caller: Auth, service: Capabilities, id: str | None = None) -> Response:
    """Return the usage of the tenant's own capabilities, for each version and caller."""
    return json_response(await service.usage(caller, id))


@route("GET", "/receipt-key", "read", schemas.ReceiptKeyOut)
async def receipt_key(caller: Auth, service: Capabilities) -> Response:
    """Return the public key that verifies this server's receipts."""
    return json_response({"key": await service.receipt_key(caller)})
