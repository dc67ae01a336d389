"""Values for the headers that a network's rules set. No route gives one back."""

import os
import time
from contextlib import suppress
from typing import Annotated, Literal

from fastapi import Depends
from starlette.responses import Response

from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, NotFound, SandboxGone, SandboxPaused
from fumehood.model.policy import Secret
from fumehood.model.values import checked_name
from fumehood.server.e2b import bodies, networks
from fumehood.server.e2b.bodies import Body, Limit, Metadata, Next, when
from fumehood.server.e2b.routes.table import route
from fumehood.server.http.context import RequestContext
from fumehood.server.http.responses import nothing, reply
from fumehood.server.routes.table import Visiting

ONE = "/secrets/{reference}"


class Update(Body):
    value: str
    metadata: Metadata | None = None

    def fields(self) -> Fields:
        """Only a value that can go into a header is kept."""
        fields = {"value": Secret("given", self.value, ["example.com"]).value, "updated": time.time()}
        return fields | ({} if self.metadata is None else {"metadata": self.metadata})


class Create(Update):
    name: str
    randomized_placeholder: Literal[False] = False


async def _find(visit: Visiting, reference: str) -> Fields:
    if not (secret := visit.service.e2b.find(visit.caller.tenant, "secret", reference)):
        raise NotFound("there is no such secret", "List the secrets to see those that there are.")
    return secret


DnsCache = Annotated[Fields, Depends(_find)]


def _described(secret: Fields) -> Fields:
    fields = {"secretID": secret["id"], "name": secret["name"], "currentVersion": secret["version"]}
    fields |= {"createdAt": when(secret["created"]), "updatedAt": when(secret["updated"])}
    fields |= {"placeholder": networks.placeholder(secret["name"]), "randomizedPlaceholder": False}
    return fields | {"metadata": secret["metadata"]}


async def _tell_its_users(visit: RequestContext, name: str) -> None:
    users = [each for each in visit.service.fleet.of(visit.caller.tenant) if networks.uses(each, name)]
    for hosted in users:
        hosted.terms.e2b["is_stale"] = True
        await hosted.save()
    for hosted in users:
        with suppress(SandboxGone, SandboxPaused):
            if hosted.status == "running":
                await networks.renew(visit.service, hosted)


@route("POST", "/secrets", "store")
async def create(visit: Visiting, body: Create) -> Response:
    things, tenant = visit.service.e2b, visit.caller.tenant
    if checked_name(body.name, "a secret") in things.of(tenant, "secret"):
        raise Conflict(f"there is a secret named {body.name!r} already", "Update it.")
    secret = {
        "id": f"sec_{os.urandom(8).hex()}",
        "name": body.name,
        "version": 1,
        "created": time.time(),
        "metadata": {},
    }
    await things.put(tenant, "secret", secret := secret | body.fields())
    await _tell_its_users(visit, body.name)
    return reply(_described(secret), 201)


@route("GET", "/secrets", "read")
async def list_secrets(visit: Visiting, limit: Limit = 100, after: Next = "") -> Response:
    found = visit.service.e2b.of(visit.caller.tenant, "secret").values()
    return bodies.page(found, lambda each: each["name"], _described, limit, after)


@route("GET", ONE, "read")
async def describe(secret: DnsCache) -> Response:
    return reply(_described(secret))


@route("POST", ONE, "store")
async def update(visit: Visiting, secret: DnsCache, body: Update) -> Response:
    secret = secret | body.fields() | {"version": secret["version"] + 1}
    await visit.service.e2b.put(visit.caller.tenant, "secret", secret)
    await _tell_its_users(visit, secret["name"])
    return reply(_described(secret))


@route("DELETE", ONE, "store")
async def remove(visit: Visiting, secret: DnsCache) -> Response:
    await visit.service.e2b.remove(visit.caller.tenant, "secret", secret["name"])
    await _tell_its_users(visit, secret["name"])
    return nothing()
