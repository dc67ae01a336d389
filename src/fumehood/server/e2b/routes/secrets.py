"""Routes for E2B's secrets. None of them returns a secret's value."""

from typing import Annotated, Literal

from fastapi import Depends
from starlette.responses import Response

from fumehood.model.encoding import Fields
from fumehood.server.e2b import bodies
from fumehood.server.e2b.bodies import Body, Limit, Metadata, Next, timestamp
from fumehood.server.e2b.networks import placeholder
from fumehood.server.e2b.routes.table import route
from fumehood.server.e2b.secrets import E2BSecretService
from fumehood.server.http.dependencies import Auth, provide
from fumehood.server.http.responses import json_response

ONE = "/secrets/{reference}"

Secrets = Annotated[E2BSecretService, provide(E2BSecretService)]


class Update(Body):
    value: str
    metadata: Metadata | None = None


class Create(Update):
    name: str
    randomized_placeholder: Literal[False] = False


async def _own_secret(caller: Auth, secrets: Secrets, reference: str) -> Fields:
    return secrets.find(caller, reference)


OwnSecret = Annotated[Fields, Depends(_own_secret)]


def _describe(secret: Fields) -> Fields:
    fields = {"secretID": secret["id"], "name": secret["name"], "currentVersion": secret["version"]}
    fields |= {"createdAt": timestamp(secret["created"]), "updatedAt": timestamp(secret["updated"])}
    fields |= {"placeholder": placeholder(secret["name"]), "randomizedPlaceholder": False}
    return fields | {"metadata": secret["metadata"]}


@route("POST", "/secrets", "store")
async def create(caller: Auth, secrets: Secrets, body: Create) -> Response:
    return json_response(_describe(await secrets.create(caller, body.name, body.value, body.metadata)), 201)


@route("GET", "/secrets", "read")
async def list_secrets(caller: Auth, secrets: Secrets, limit: Limit = 100, after: Next = "") -> Response:
    return bodies.page(secrets.all(caller), lambda each: each["name"], _describe, limit, after)


@route("GET", ONE, "read")
async def describe(secret: OwnSecret) -> Response:
    return json_response(_describe(secret))


@route("POST", ONE, "store")
async def update(caller: Auth, secrets: Secrets, secret: OwnSecret, body: Update) -> Response:
    return json_response(_describe(await secrets.update(caller, secret, body.value, body.metadata)))


@route("DELETE", ONE, "store")
async def remove(caller: Auth, secrets: Secrets, secret: OwnSecret) -> None:
    await secrets.remove(caller, secret)
