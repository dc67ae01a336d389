"""Routes for private networks."""

from typing import Annotated

from fastapi import Depends, Path
from starlette.responses import Response

from fumehood.server import schemas
from fumehood.server.http.dependencies import Auth, OwnSandbox, provide
from fumehood.server.http.listing import Paged
from fumehood.server.http.responses import json_response
from fumehood.server.routes.table import route
from fumehood.server.services.networks import NetworkService
from fumehood.server.tenancy.networks import NetworkRecord

Networks = Annotated[NetworkService, provide(NetworkService)]


async def _own_network(
    caller: Auth, networks: Networks, name: Annotated[str, Path(description="The network's id or name.")]
) -> NetworkRecord:
    return networks.find(caller, name)


OwnNetwork = Annotated[NetworkRecord, Depends(_own_network)]


@route("POST", "/networks", "run", schemas.PrivateNetworkOut, status=201)
async def create_network(caller: Auth, networks: Networks, body: schemas.PrivateNetworkIn | None = None) -> Response:
    """Create a private network, whose members reach each other by name over TCP."""
    body = body or schemas.PrivateNetworkIn()
    return json_response(networks.describe(caller, await networks.create(caller, body.name, body.labels)), 201)


@route("GET", "/networks", "read", list[schemas.PrivateNetworkOut])
async def list_networks(listing: Paged, caller: Auth, networks: Networks) -> Response:
    """List the tenant's private networks, oldest first."""
    return listing.respond([networks.describe(caller, each) for each in networks.all(caller)])


@route("GET", "/networks/{name}", "read", schemas.PrivateNetworkOut)
async def describe_network(caller: Auth, networks: Networks, network: OwnNetwork) -> Response:
    """Describe a private network and its members."""
    return json_response(networks.describe(caller, network))


@route("DELETE", "/networks/{name}", "run")
async def remove_network(caller: Auth, networks: Networks, network: OwnNetwork) -> None:
    """Remove a private network. Its members run on without it."""
    await networks.remove(caller, network)


@route("PUT", "/networks/{name}/members/{sandbox}", "run", schemas.PrivateNetworkOut)
async def connect_member(
    caller: Auth, networks: Networks, network: OwnNetwork, sandbox: OwnSandbox, body: schemas.AliasesIn | None = None
) -> Response:
    """Connect a running sandbox to a private network, or replace its aliases there."""
    await networks.connect(network, sandbox, body.aliases if body else ())
    return json_response(networks.describe(caller, network))


@route("DELETE", "/networks/{name}/members/{sandbox}", "run")
async def disconnect_member(networks: Networks, network: OwnNetwork, sandbox: OwnSandbox) -> None:
    """Disconnect a sandbox from a private network."""
    await networks.disconnect(network, sandbox)
