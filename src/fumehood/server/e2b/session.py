"""The user and the working directory with which an envd request acts in its sandbox."""

import posixpath
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fumehood.agent_client.files import FileClient
from fumehood.images import built_in
from fumehood.model import checks
from fumehood.model.errors import ErrorCode, InvalidInput, code_of
from fumehood.sandbox.fs import inputs
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.tenants import BadKey


class _Homes(dict[str, str]):
    """A cache of home directories, by user."""


class Session:
    def __init__(self, sandbox: SandboxRecord, user: str | None) -> None:
        self.sandbox, self.controller = sandbox, sandbox.controller
        self._default_user = self.controller.options.user or self.controller.image.user
        self.user: str = checks.checked("the user", checks.user, user) if user else self._default_user

    @asynccontextmanager
    async def files(self) -> AsyncIterator[FileClient]:
        async with self.sandbox.use() as guest:
            yield guest.files(self.user)

    async def home(self) -> str:
        """Return the user's home directory. This also checks that the user exists."""
        homes = self.sandbox.attachment(_Homes)
        if self.user not in homes:
            try:
                async with self.files() as files:
                    home = await files.home()
            except InvalidInput as error:
                raise (BadKey(error.cause) if code_of(error) == ErrorCode.NO_SUCH_USER else error) from None
            if len(homes) > 100:
                homes.clear()
            homes[self.user] = posixpath.join("/", home or "")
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
