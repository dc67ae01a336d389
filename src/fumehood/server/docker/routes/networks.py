"""The routes for networks."""

from fumehood.model.encoding import Fields
from fumehood.server.docker import bodies, views
from fumehood.server.docker.routes.table import Call, route


@route("GET", "/networks/?")
async def list_networks(call: Call) -> list[Fields]:
    filters, networks = (
        call.filters(("name", "id", "label", "driver", "type", "scope", "dangling")),
        call.engine.networks,
    )
    return [
        views.network_details(each, [])
        for each in networks.all()
        if filters.contains("name", each.name)
        and filters.any_of("id", each.id.startswith)
        and filters.has_labels(each.labels)
        and filters.equals("driver", each.driver)
        and filters.equals("type", "custom" if each.record else "builtin")
        and filters.equals("scope", "local")
        and filters.is_true("dangling") in (None, bool(each.record) and not networks.members(each))
    ]


@route("POST", "/networks/create", 201)
async def create(call: Call) -> Fields:
    network = await call.engine.networks.create(call.caller, await call.body(bodies.NetworkCreate))
    return {"Id": network.id, "Warning": ""}


@route("POST", "/networks/prune")
async def prune(call: Call) -> Fields:
    filters, networks, removed = call.filters(("label", "label!", "until")), call.engine.networks, []
    for each in networks.all():
        is_unused = each.record and not each.record.segment.ports
        if is_unused and filters.has_labels(each.labels) and filters.is_old_enough(each.created):
            await networks.remove(call.caller, each)
            removed.append(each.name)
    return {"NetworksDeleted": removed}


@route("GET", "/networks/{name}")
async def inspect(call: Call) -> Fields:
    network = call.engine.networks.find(call.name)
    return views.network_details(network, call.engine.networks.members(network))


@route("DELETE", "/networks/{name}", 204)
async def remove(call: Call) -> None:
    await call.engine.networks.remove(call.caller, call.engine.networks.find(call.name))


@route("POST", "/networks/{name}/connect")
async def connect(call: Call) -> None:
    given, networks = await call.body(bodies.NetworkConnect), call.engine.networks
    container, aliases = call.container(given.container), given.endpoint_config.aliases
    await networks.connect(call.caller, networks.find(call.name), container, aliases)


@route("POST", "/networks/{name}/disconnect")
async def disconnect(call: Call) -> None:
    given, networks = await call.body(bodies.NetworkConnect), call.engine.networks
    await networks.disconnect(call.caller, networks.find(call.name), call.container(given.container))
