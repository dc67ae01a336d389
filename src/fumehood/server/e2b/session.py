"""The user and the working directory with which an envd request acts in its sandbox."""

import dataclasses
import posixpath
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fumehood.images import built_in
from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.fs.trees import Mover
from fumehood.server.e2b import entries
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.tenants import BadKey


class _Homes(dict[str, str]):
    """A cache of home directories, by user."""


class Session:
    def __init__(self, sandbox: SandboxRecord, user: str | None) -> None:
        self.sandbox, self.controller = sandbox, sandbox.controller
        self._default_user = self.controller.settings.user or self.controller.image.user
        self.user: str = checks.checked("the user", checks.user, user) if user else self._default_user

    @asynccontextmanager
    async def mover(self) -> AsyncIterator[Mover]:
        async with self.sandbox.use() as guest:
            yield Mover(guest, dataclasses.replace(self.controller.settings, user=self.user))

    async def home(self) -> str:
        """Return the user's home directory. This also checks that the user exists."""
        homes = self.sandbox.attachment(_Homes)
        if self.user not in homes:
            try:
                async with self.mover() as mover:
                    found = await entries.query(mover, {"op": "home"})
            except InvalidInput as error:
                raise (BadKey(error.cause) if "has no user" in error.cause else error) from None
            if len(homes) > 100:
                homes.clear()
            homes[self.user] = posixpath.join("/", str(found[0].get("home")) if found else "")
        return homes[self.user]

    async def path(self, given: str) -> str:
        """Resolve a path from the user's home directory. An empty path is the template's directory, if it has one."""
        workdir = self.controller.image.workdir
        if self.user != self._default_user:
            await self.home()
        if not given and (self.user == self._default_user or workdir != built_in.HOME):
            return workdir
        path = inputs.guest_path(given or ".", "a path in the sandbox", normalize=False)
        if not path.startswith("/"):
            path = f"{await self.home()}/{path[1:] if path.partition('/')[0] == '~' else path}"
        return "/" + posixpath.normpath(path).lstrip("/")
