"""A request's way into its sandbox: as which user, and from which directory."""

import base64
import dataclasses
import posixpath
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Annotated, TypeVar

from fastapi import Depends, Request

from fumehood.images import built_in
from fumehood.model import checks
from fumehood.model.errors import InvalidInput, NotFound, SandboxGone
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.fs.trees import Mover
from fumehood.server.e2b import entries, networks
from fumehood.server.http.context import RequestContext
from fumehood.server.routes.table import Visiting
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.tenants import BadKey

T = TypeVar("T")


class _Homes(dict[str, str]):
    pass


class Inside:
    def __init__(self, visit: RequestContext, hosted: SandboxRecord, user: str | None) -> None:
        self.visit, self.hosted, self.controller = visit, hosted, hosted.controller
        self._usual = self.controller.settings.user or self.controller.image.user
        self.user: str = checks.checked("the user", checks.user, user) if user else self._usual

    def held(self, kind: type[T], make: Callable[[], T] | None = None) -> T:
        """The sandbox's one thing of that type."""
        if kind not in self.hosted.at_hand:
            self.hosted.at_hand[kind] = (make or kind)()
        thing: T = self.hosted.at_hand[kind]
        return thing

    @asynccontextmanager
    async def mover(self) -> AsyncIterator[Mover]:
        async with self.hosted.use() as guest:
            yield Mover(guest, dataclasses.replace(self.controller.settings, user=self.user))

    async def home(self) -> str:
        """Asking also shows that there is such a user."""
        homes = self.held(_Homes)
        if self.user not in homes:
            try:
                async with self.mover() as mover:
                    found = await entries.told(mover, {"op": "home"})
            except InvalidInput as error:
                raise (BadKey(error.cause) if "has no user" in error.cause else error) from None
            if len(homes) > 100:
                homes.clear()
            homes[self.user] = posixpath.join("/", str(found[0].get("home")) if found else "")
        return homes[self.user]

    async def path(self, given: str) -> str:
        """A relative one starts at the user's home. None at all is the template's directory, if it names one."""
        workdir = self.controller.image.workdir
        if self.user != self._usual:
            await self.home()
        if not given and (self.user == self._usual or workdir != built_in.HOME):
            return workdir
        path = inputs.guest_path(given or ".", "a path in the sandbox", normalize=False)
        if not path.startswith("/"):
            path = f"{await self.home()}/{path[1:] if path.partition('/')[0] == '~' else path}"
        return "/" + posixpath.normpath(path).lstrip("/")


def hosted_for(request: Request) -> SandboxRecord:
    visit: RequestContext = request.scope["visit"]
    try:
        hosted = visit.service.fleet.find(visit.caller.tenant, request.scope["sandbox"])
    except NotFound as error:
        raise SandboxGone(error.cause) from None
    visit.about["sandbox"] = hosted.id
    return hosted


async def _enter(visit: Visiting, request: Request) -> Inside:
    await networks.renew(visit.service, hosted := hosted_for(request))
    user = request.query_params.get("username")
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    if scheme == "Basic" and request.url.path != "/files":  # A signature does not cover this header.
        try:
            user = base64.b64decode(credentials).decode().partition(":")[0]
        except ValueError:
            raise BadKey("the user's name is not in base64") from None
    return Inside(visit, hosted, user)


Entered = Annotated[Inside, Depends(_enter)]
