"""The provider of sandboxes that run on a server."""

import asyncio
import stat
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Any

from fumehood.agent_client.calls import STDERR, STDOUT
from fumehood.client import builds, requests
from fumehood.client.controller import LEASE, NOT_YET_CHOSEN, RemoteController
from fumehood.client.transport import Transport, segment
from fumehood.config import Config
from fumehood.model import encoding
from fumehood.model.errors import NotFound, Unsupported
from fumehood.model.result import Result
from fumehood.model.values import Snapshot, snapshot_name
from fumehood.sandbox.exec import runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.factory import Factory
from fumehood.sandbox.provider import Arguments, Provider


class ServerProvider(Provider):
    def __init__(self, server: Transport) -> None:
        self.server = server
        self._held: set[RemoteController] = set()
        self._networks: set[str] = set()

    def __str__(self) -> str:
        return self.server.url

    def create(
        self, loaded: Config, snapshot: Snapshot | str | None, path: str = "/sandboxes", **fields: object
    ) -> RemoteController:
        """Return a controller whose start posts the options and `fields` to `path`."""
        if snapshot is not None:
            fields["snapshot"] = snapshot_name(snapshot)
        pending = builds.image_field(loaded.options.image)
        body = requests.option_fields(loaded.options.replace(image=None) if pending else loaded.options)
        return RemoteController(self.server, self._held, loaded, path, body | pending | fields)

    def existing(self, id_or_name: str) -> RemoteController:
        return RemoteController(self.server, self._held, self.load({}), f"/sandboxes/{segment(id_or_name)}", None)

    def controller(self, snapshot: Snapshot | str | None, arguments: Arguments) -> RemoteController:
        return self.create(self.load(arguments), snapshot, lease=LEASE)

    def factory(self, snapshot: Snapshot | str | None, arguments: Arguments) -> "_Factory":
        loaded = self.load(arguments)
        fields: dict[str, Any] = builds.image_field(loaded.options.image) | {"durable": False}
        return _Factory(lambda: self.create(loaded, snapshot, **fields), loaded, has_snapshot=snapshot is not None)

    def session(self, arguments: Arguments) -> AbstractAsyncContextManager[Guest]:
        return self.create(self.load(arguments), None, durable=False).session()

    async def run_once(self, program: Program, loaded: Config, arguments: Arguments) -> Result:
        return await self.execute(loaded, ExecRequest(program, loaded.options, arguments))

    def controller_for(self, loaded: Config, request: ExecRequest) -> RemoteController:
        """Return a sandbox for one request, which ends with this client's connection."""
        options = request.options
        if request.program.memory_mib:  # The server does not see the language.
            options = options.replace(explicit=options.explicit | {"memory_mib"})
        return self.create(loaded._replace(options=options), None, durable=False, i386=request.program.is_32_bit)

    async def execute(self, loaded: Config, request: ExecRequest) -> Result:
        if request.program.module is not None:
            return await runner.with_listener(request, lambda: self._run_module(request))
        controller = self.controller_for(loaded, request)

        @asynccontextmanager
        async def session() -> AsyncIterator[Guest]:
            async with controller.session() as guest:
                request.options = controller.options  # Now with the server's defaults.
                yield guest

        return await runner.execute(session(), request)

    async def _run_module(self, request: ExecRequest) -> Result:
        """A module has no agent to talk to, so its input is sent whole and its output comes at the end."""
        if request.options.workspace:
            raise Unsupported("the wasm backend does not support a workspace", "Leave that out.")
        for each in request.files:
            if stat.S_ISLNK(each.mode):
                raise Unsupported(f"{each.name} is a link, which a server gives no module", "Give what it leads to.")
        files = {
            each.name: each.content if isinstance(each.content, bytes) else each.content.read_bytes()
            for each in request.files
            if not stat.S_ISDIR(each.mode)
        }
        body = requests.option_fields(request.options) | {"language": "wasm", "code_base64": request.program.module}
        body |= {
            "args": request.program.argv[1:],
            "files_base64": files,
            "collect": request.patterns,
            "cwd": request.cwd,
        }
        body |= {"stdin_base64": b"".join([each async for each in request.stdin]), "timeout": request.timeout}
        result = encoding.result_from(await self.server.call("POST", "/run", body))
        request.capture.add(STDOUT, result.stdout_bytes)
        request.capture.add(STDERR, result.stderr_bytes)
        return result

    async def create_network(self) -> str:
        self._networks.add(id := str((await self.server.call("POST", "/networks", {}))["id"]))
        return id

    async def remove_network(self, id: str) -> None:
        if id in self._networks:
            with suppress(NotFound):
                await self.server.call("DELETE", f"/networks/{id}")
            self._networks.discard(id)

    async def close(self) -> None:
        try:
            await asyncio.gather(*(each.release() for each in list(self._held)))
            await asyncio.gather(*map(self.remove_network, list(self._networks)))
        finally:
            await self.server.close()


class _Factory(Factory[RemoteController]):
    knows_backend = False

    def __init__(self, create: Callable[[], RemoteController], loaded: Config, *, has_snapshot: bool) -> None:
        super().__init__(NOT_YET_CHOSEN, loaded.options, loaded.host.languages, has_snapshot=has_snapshot)
        self._create = create

    async def start(self, is_idle: Callable[[], bool]) -> RemoteController:
        await (controller := self._create()).start()
        self.backend, self.options = controller.backend, controller.options
        return controller
