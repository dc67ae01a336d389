"""`aio.Labs` and `aio.Lab`, the client of a server's labs."""

import asyncio
import base64
import builtins
import dataclasses
import inspect
import json
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any, Self

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import WebSocketException

from fumehood._util import durability, progress, tasks
from fumehood.client import private_server
from fumehood.client.transport import Transport, segment
from fumehood.labs import tarball
from fumehood.labs.values import TRANSITIONS, Evidence, LabInfo, LabLink, LabRecipe, State
from fumehood.model import checks, encoding
from fumehood.model.errors import FumehoodError, InvalidInput, LabFailed, NotFound, ServerUnreachable, StillRunning
from fumehood.model.result import Output, Result
from fumehood.model.values import Command, OnOutput, checked_name
from fumehood.network import channels
from fumehood.sandbox.exec import program
from fumehood.sandbox.fs.stdin import as_bytes
from fumehood.sandbox.tunnel import Tunnel

_FINAL_STATES: list[State] = [state for state, following in TRANSITIONS.items() if not following]
_POLL_INTERVAL = 0.1


class Labs:
    """A tenant's labs and recipes, on the server that `FUMEHOOD_URL` names or else on a private one on this host."""

    def __init__(self, *, _server: Transport | None = None) -> None:
        self._server, self._owns_server = _server or private_server.default_server(), _server is None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections to the server. The labs keep running."""
        if self._owns_server:
            await self._server.close()

    async def add(
        self, directory: str | os.PathLike[str], name: str | None = None, *, shared: bool = False
    ) -> LabRecipe:
        """Check a recipe, fetch or build its images, and store it. `name` defaults to the directory's name."""
        root = checks.checked("the recipe", checks.host_path, directory)
        name = checked_name(Path(os.path.abspath(root)).name if name is None else name, "a recipe")
        content = await tasks.in_thread(tarball.pack, root)
        with progress.step(f"Checking the recipe {name}, and getting its images"):
            fields = await self._server.call("PUT", f"/lab-recipes/{name}", content=content, shared=bool(shared))
        return encoding.from_fields(LabRecipe, fields)

    async def recipes(self) -> builtins.list[LabRecipe]:
        """List the recipes that this tenant can use."""
        return [encoding.from_fields(LabRecipe, each) for each in await self._server.call("GET", "/lab-recipes")]

    async def remove(self, recipe: str) -> None:
        """Remove a recipe. Labs that are already ready keep running."""
        await self._server.call("DELETE", f"/lab-recipes/{segment(recipe)}")

    async def up(
        self,
        recipe: str | LabRecipe,
        *,
        name: str | None = None,
        variables: Mapping[str, str] | None = None,
        intent: str = "",
        lifetime: float | None = None,
        wait: bool = True,
    ) -> "Lab":
        """Start a lab. With `wait`, return once it is ready, and end it if the wait is interrupted."""
        recipe = recipe.name if isinstance(recipe, LabRecipe) else checked_name(recipe, "a recipe")
        body: encoding.Fields = {"recipe": recipe, "name": name, "intent": intent}
        body["variables"] = checks.env(variables or {})
        body["lifetime"] = checks.optional_seconds("lifetime", lifetime)
        if isinstance(self._server, private_server.PrivateServer):  # It may have started with an older config.
            body["unsafe_emulated"] = self._server.config.server.unsafe_emulated_labs
        lab = Lab(self._server, (await self._server.call("POST", "/labs", body))["id"])
        try:
            if wait:
                await lab.wait()
        except asyncio.CancelledError:
            with suppress(FumehoodError):
                await self._server.call("DELETE", lab._path)
            raise
        return lab

    async def get(self, id_or_name: str) -> "Lab":
        """Return an existing lab."""
        return Lab(self._server, (await self._server.call("GET", f"/labs/{segment(id_or_name)}"))["id"])

    async def list(self, *, ended: bool = False) -> builtins.list[LabInfo]:
        """List the labs, oldest first. With `ended`, include those that have ended or failed."""
        states = None if ended else [each for each in TRANSITIONS if each not in _FINAL_STATES]
        return [encoding.from_fields(LabInfo, each) for each in await self._server.call("GET", "/labs", state=states)]

    async def evidence_key(self) -> str:
        """Return the public key that verifies the server's evidence."""
        return str((await self._server.call("GET", "/receipt-key"))["key"])


class Lab:
    """A lab. It runs until `down`, the end of a `with` block or the end of its lifetime, even if this process exits."""

    def __init__(self, server: Transport, lab_id: str) -> None:
        self._server, self._path, self.id = server, f"/labs/{lab_id}", lab_id

    def __repr__(self) -> str:
        return f"<Lab {self.id}>"

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        with suppress(NotFound):  # It was purged.
            await self.down()

    async def status(self) -> LabInfo:
        """Return the lab's current status."""
        return encoding.from_fields(LabInfo, await self._server.call("GET", self._path))

    async def wait(self, timeout: float | None = None) -> LabInfo:
        """Wait until it is ready. Raises `LabFailed` if it never will be, and `StillRunning` after `timeout`."""
        try:
            async with asyncio.timeout(checks.optional_seconds("timeout", timeout)):
                info = await self._wait_for(["ready", *_FINAL_STATES])
        except TimeoutError:
            raise StillRunning(f"the lab is not ready after {timeout} s", "Wait again, or end it.") from None
        if info.state != "ready":
            hint = f"{info.hint} `fumehood lab logs {self.id}` has its logs.".strip()
            raise LabFailed(f"the lab {self.id} {info.state}: {info.reason}", hint)
        return info

    async def _wait_for(self, states: list[State]) -> LabInfo:
        info, shown = await self.status(), None
        with ExitStack() as current_step:
            while info.state not in states:
                if info.step != shown:
                    current_step.close()
                    detail = current_step.enter_context(progress.step(shown)) if (shown := info.step) else None
                if shown and detail:
                    detail(info.detail)
                await asyncio.sleep(_POLL_INTERVAL if info.detail else 0)
                info = encoding.from_fields(LabInfo, await self._server.call("GET", self._path, after=info.revision))
        return info

    async def exec(
        self,
        service: str,
        command: Command,
        *,
        stdin: bytes | str = b"",
        user: str | int | None = None,
        cwd: str | None = None,
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        on_output: OnOutput | None = None,
    ) -> Result:
        """Run a command in a service's container, as `docker exec` does. A string goes to `sh -c`."""
        if not isinstance(stdin, str | bytes):
            raise InvalidInput(f"stdin cannot be a {type(stdin).__name__}", "Give bytes or text.")
        argv = program.from_command(command).argv
        body: encoding.Fields = {"service": service, "command": argv, "user": user, "cwd": cwd}
        body |= {"stdin_base64": as_bytes(stdin), "env": checks.env(env or {})}
        body["timeout"] = checks.optional_seconds("timeout", timeout)
        if on_output is None:
            return encoding.result_from(await self._server.call("POST", f"{self._path}/exec", body))
        captured = {"stdout": bytearray(), "stderr": bytearray()}
        async with self._server.stream("POST", f"{self._path}/exec", body | {"stream": True}) as reply:
            async for line in reply.aiter_lines():
                if "error" in (fields := json.loads(line)):
                    raise encoding.error_from(fields)
                if "result" in fields:
                    streams: Any = {f"{name}_bytes": bytes(data) for name, data in captured.items()}
                    return dataclasses.replace(encoding.result_from(fields["result"]), **streams)
                if "data" not in fields:  # A later server may send other kinds of line.
                    continue
                chunk = encoding.from_fields(Output, fields | {"data": base64.b64decode(fields["data"])})
                captured[chunk.stream] += chunk.data
                if inspect.isawaitable(waiting := on_output(chunk)):
                    await waiting
        raise ServerUnreachable("the connection to the server was lost", "The command may still be running.")

    async def logs(self, service: str | None = None, *, tail: int = 1000) -> str:
        """Return each container's last lines and, without `service`, the lab's events. Logs outlive the lab."""
        async with self._server.stream("GET", f"{self._path}/logs", service=service, tail=tail) as reply:
            return (await reply.aread()).decode()

    async def open(self, name: str | None = None, *, terminal: str | None = None, expires_in: float = 900) -> LabLink:
        """Return a browser link to the exposed port `name`, or to a terminal in the service `terminal`."""
        expires_in = checks.checked("expires_in", checks.seconds, expires_in)
        body = {"expose": name, "terminal": terminal, "expires_in": expires_in}
        return encoding.from_fields(LabLink, await self._server.call("POST", f"{self._path}/links", body))

    def forward(self, name: str, *, host_port: int = 0, host: str = "127.0.0.1") -> Tunnel:
        """Listen on this host, and forward each connection to the exposed port `name`."""
        return _LabTunnel(self, name, host_port, host)

    async def evidence(self, path: str | os.PathLike[str]) -> Evidence:
        """Write the evidence atomically as a zip file: a ready lab's current state, or an ended lab's final one."""
        target: Path = checks.checked("path", checks.host_path, path)
        partial = target.with_name(f".{target.name[:100]}-{os.urandom(4).hex()}")
        try:
            with partial.open("xb") as file:
                if (await self._wait_for(["ready", *_FINAL_STATES])).state == "ready":
                    fields = await self._server.call("POST", f"{self._path}/evidence")
                elif not (fields := next(reversed(await self._server.call("GET", f"{self._path}/evidence")), None)):
                    raise NotFound("the lab has no evidence", "Its logs say why.")
                async with self._server.stream("GET", f"{self._path}/evidence/{fields['number']}") as reply:
                    async for data in reply.aiter_bytes():
                        file.write(data)
                file.flush()
                await tasks.in_thread(os.fsync, file.fileno())
            partial.replace(target)
            await tasks.in_thread(durability.sync_directory, target.parent)
        except OSError as error:
            raise InvalidInput(f"cannot write {target}: {error.strerror}", "Check the path.") from None
        finally:
            with suppress(OSError):
                partial.unlink()
        return encoding.from_fields(Evidence, fields)

    async def reset(self) -> LabInfo:
        """Roll the lab back to its ready snapshot, personalize it again, and wait until it is ready."""
        await self._server.call("POST", f"{self._path}/reset")
        return await self.wait()

    async def down(self, *, purge: bool = False) -> LabInfo:
        """End the lab, and keep its evidence. With `purge`, also delete its record and its evidence."""
        info = encoding.from_fields(LabInfo, await self._server.call("DELETE", self._path, purge=bool(purge)))
        return info if info.state in _FINAL_STATES else await self._wait_for(_FINAL_STATES)


class _WebSocketChannel(channels.Channel):
    """A byte stream over a WebSocket. An empty message ends one direction."""

    def __init__(self, socket: ClientConnection) -> None:
        self._socket = socket

    async def _read(self) -> bytes:
        return await self._socket.recv(decode=False)

    async def write(self, data: bytes) -> None:
        await self._socket.send(data)

    async def finish(self) -> None:
        await self._socket.send(b"")


class _LabTunnel(Tunnel):
    def __init__(self, lab: Lab, name: str, host_port: int, host: str) -> None:
        self._lab, self._name = lab, name
        super().__init__(host_port, host)

    async def _start(self) -> None:
        if self._name not in (exposed := (await self._lab.status()).expose):
            raise NotFound(f"the lab exposes nothing named {self._name!r:.80}", f"It has: {', '.join(exposed)}.")
        self._serve(tasks.BackgroundTasks().start)

    @asynccontextmanager
    async def _connect(self) -> AsyncIterator[channels.Channel]:
        with suppress(WebSocketException):
            async with await self._lab._server.websocket(f"{self._lab._path}/forward/{segment(self._name)}") as socket:
                yield _WebSocketChannel(socket)
