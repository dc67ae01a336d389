"""The routes that create, list, start, stop and remove containers."""

import asyncio
from contextlib import suppress
from typing import cast, get_args

from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.server.docker import bodies, views
from fumehood.server.docker.container import Condition, Container
from fumehood.server.docker.errors import refused
from fumehood.server.docker.filters import Filters
from fumehood.server.docker.images import id_of
from fumehood.server.docker.routes.table import Call, route

_FILTERS = ("id", "name", "label", "status", "exited", "health", "ancestor", "network", "volume", "before", "since")
_STATUSES = ("created", "restarting", "running", "removing", "paused", "exited", "dead")
_STATS_INTERVAL = 1.0


@route("POST", "/containers/create", 201)
async def create(call: Call) -> Fields:
    given = await call.body(bodies.ContainerCreate)
    container, warnings = await call.engine.containers.create(given, call.text("name"), call.text("platform"))
    call.caller.audit_fields["sandbox"] = container.short_id
    return {"Id": container.id, "Warnings": warnings}


@route("GET", "/containers/json")
async def list_containers(call: Call) -> list[Fields]:
    filters, limit = call.filters(_FILTERS), max(0, call.number("limit") or 0)
    for status in set(filters.get("status", ())).difference(_STATUSES):
        raise InvalidInput(f"invalid filter 'status={status:.40}'", f"It must be one of {', '.join(_STATUSES)}.")
    ancestors = set()
    for reference in filters.get("ancestor", ()):
        with suppress(NotFound):
            ancestors.add(id_of(await call.engine.images.find_entry(reference)))
    is_any = call.flag("all") or limit or filters.keys() & {"status", "before", "since"}
    found = [
        each
        for each in call.engine.table
        if (is_any or each.state.status in ("running", "restarting"))
        and _matches(call, filters, each)
        and ("ancestor" not in filters or each.stored.image_id in ancestors)
    ]
    return [views.summary(each, call.engine.networks) | _sizes(call, each) for each in found[: limit or None]]


def _matches(call: Call, filters: Filters, container: Container) -> bool:
    state, created, networks = container.state, container.stored.created, container.stored.networks
    return (
        filters.any_of("id", container.id.startswith)
        and filters.contains("name", container.name, f"/{container.name}")
        and filters.has_labels(container.config.labels)
        and filters.equals("status", container.status)
        and filters.equals("exited", *[str(state.exit_code)] * (state.status == "exited"))
        and filters.equals("health", state.health.status if state.health else "none")
        and filters.any_of("network", lambda name: getattr(call.engine.networks.get(name), "name", name) in networks)
        and filters.equals("volume", *(name for each in container.mounts for name in (each.source, each.target)))
        and filters.any_of("before", lambda other: created < call.engine.table.find(other).stored.created)
        and filters.any_of("since", lambda other: created > call.engine.table.find(other).stored.created)
    )


def _sizes(call: Call, container: Container) -> Fields:
    return {"SizeRw": call.engine.sandboxes.saved_bytes(container)} if call.flag("size") else {}


@route("POST", "/containers/prune")
async def prune(call: Call) -> Fields:
    filters, removed, size = call.filters(("label", "label!", "until")), [], 0
    for container in call.engine.table:
        await call.engine.supervisor.wait_until_saved(container)
        is_stopped = container.state.status in ("created", "exited") and not container.lock.locked()
        if (
            is_stopped
            and filters.has_labels(container.config.labels)
            and filters.is_old_enough(container.stored.created)
        ):
            size += call.engine.sandboxes.saved_bytes(container)
            await call.engine.supervisor.remove(container, force=False, with_volumes=False)
            removed.append(container.id)
    return {"ContainersDeleted": removed, "SpaceReclaimed": size}


@route("GET", "/containers/{name}/json")
async def inspect(call: Call) -> Fields:
    container, engine = call.container(), call.engine
    return views.details(container, engine.networks, engine.execs.running_in(container)) | _sizes(call, container)


@route("POST", "/containers/{name}/start", 204)
async def start(call: Call) -> None:
    if call.text("checkpoint"):
        raise refused("a checkpoint (--checkpoint)")
    call.caller.starts_sandbox = True
    if not await call.engine.supervisor.start(call.container()):
        await call.request.respond(304)


@route("POST", "/containers/{name}/stop", 204)
async def stop(call: Call) -> None:
    if not await call.engine.containers.stop(call.container(), call.number("t"), call.text("signal")):
        await call.request.respond(304)


@route("POST", "/containers/{name}/restart", 204)
async def restart(call: Call) -> None:
    await call.engine.containers.restart(call.container(), call.number("t"), call.text("signal"))


@route("POST", "/containers/{name}/kill", 204)
async def kill(call: Call) -> None:
    await call.engine.containers.kill(call.container(), call.text("signal"))


@route("POST", "/containers/{name}/pause", 204)
async def pause(call: Call) -> None:
    await call.engine.containers.pause(call.container())


@route("POST", "/containers/{name}/unpause", 204)
async def unpause(call: Call) -> None:
    await call.engine.containers.unpause(call.container())


@route("POST", "/containers/{name}/rename", 204)
async def rename(call: Call) -> None:
    await call.engine.containers.rename(call.container(), call.text("name"))


@route("POST", "/containers/{name}/update")
async def update(call: Call) -> Fields:
    await call.engine.containers.update(call.container(), await call.body(bodies.Resources))
    return {"Warnings": []}


@route("POST", "/containers/{name}/wait", only_reads=True)
async def wait(call: Call) -> None:
    """The headers go first, since they tell a client that it can start the container and not miss its exit."""
    container, condition = call.container(), call.text("condition") or "not-running"
    if condition not in get_args(Condition):
        raise InvalidInput(f"invalid condition: {condition!r:.40}", f"Give {', '.join(get_args(Condition))}.")

    async def send() -> None:
        with container.waiting(cast(Condition, condition)) as exited:
            await call.request.start()
            reply: Fields = {"StatusCode": await exited}
        error = container.state.error if container.state.started else ""  # `start` has reported its own failure.
        await call.send_line(reply | ({"Error": {"Message": error}} if error else {}))

    await call.while_connected(send())


@route("DELETE", "/containers/{name}", 204)
async def remove(call: Call) -> None:
    if call.flag("link"):
        raise refused("the removal of a link (--link)")
    await call.engine.supervisor.remove(call.container(), force=call.flag("force"), with_volumes=call.flag("v"))


@route("GET", "/containers/{name}/top")
async def top(call: Call) -> Fields:
    if call.text("ps_args") not in ("", "-ef", "aux"):
        raise refused("ps_args", "Leave them out, or run ps with `docker exec`.")
    async with call.engine.containers.running(call.container()).use() as guest:
        found = await guest.agent.files().top()
    times = [f"{int(e.cpu_time) // 3600:02}:{int(e.cpu_time) // 60 % 60:02}:{int(e.cpu_time) % 60:02}" for e in found]
    rows = [[e.user, str(e.pid), str(e.parent), time, e.command] for e, time in zip(found, times, strict=True)]
    return {"Titles": ["UID", "PID", "PPID", "TIME", "CMD"], "Processes": rows}


@route("GET", "/containers/{name}/stats")
async def stats(call: Call) -> Fields | None:
    container = call.container()
    sample = views.stats(container, None)

    async def send(sample: Fields) -> None:
        while not container.is_removed:
            await call.send_line(sample)
            await asyncio.sleep(_STATS_INTERVAL)
            sample = views.stats(container, sample)

    if call.flag("stream", default=True):
        await call.while_connected(send(sample))
        return None
    if call.flag("one-shot") or not container.is_running:
        return sample
    await asyncio.sleep(_STATS_INTERVAL)  # A rate needs two samples.
    return views.stats(container, sample)
