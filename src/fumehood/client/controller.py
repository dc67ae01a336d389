"""The controller of a sandbox on a server. Changes of state are HTTP requests, and all else goes over the wire."""

import asyncio
import json
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from websockets.exceptions import WebSocketException

from fumehood._util import platforms, tasks
from fumehood.agent_client.client import AgentClient
from fumehood.agent_client.messages import Exit, Progress, ServerReport
from fumehood.backends import features
from fumehood.backends.context import BackendInfo
from fumehood.client import requests
from fumehood.client.builds import PendingImage
from fumehood.client.transport import Transport, segment
from fumehood.client.wire import WebSocketConnection
from fumehood.config import Config
from fumehood.images.image import ImageMetadata
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError, NotFound, SandboxGone, ServerUnreachable
from fumehood.model.policy import Network
from fumehood.model.result import ConnectionInfo, Usage
from fumehood.model.values import Snapshot, snapshot_name
from fumehood.sandbox.guest import Guest, Measurement, Meter
from fumehood.sandbox.lifecycle.controller import Controller

# Seconds that the server keeps a sandbox that is to end with its client, after it has lost touch with the client.
LEASE = 60.0
# Until the server has chosen, the client assumes the weakest isolation, and leaves it to the server to refuse features.
NOT_YET_CHOSEN = BackendInfo("a server", "process", frozenset(features.ALL))


@dataclass(kw_only=True)
class RemoteGuest(Guest):
    connections: Callable[[int], Awaitable[list[ConnectionInfo]]]

    def meter(self, *, is_alone: bool) -> Meter:
        return _RemoteMeter(self)


class _RemoteMeter(Meter):
    """The server measures each command, and adds what it saw to the agent's last message."""

    def __init__(self, guest: RemoteGuest) -> None:
        self._guest, self._started = guest, guest.agent.connection.clock()

    def cpu_time_so_far(self, progress: Progress) -> float:
        return progress.host_cpu_time

    async def read(self, ended: Exit) -> Measurement:
        seen = ended.extension(ServerReport) or ServerReport(self._guest.agent.connection.clock() - self._started)
        usage = Usage(wall_time=seen.wall_time, cpu_time=seen.cpu_time, peak_memory_bytes=seen.peak_memory_bytes)
        connections = () if seen.logged is None else await self._guest.connections(seen.logged)
        return Measurement(ended._replace(usage=usage), seen.unenforced, tuple(connections))


class RemoteController(Controller):
    def __init__(
        self, server: Transport, held: set["RemoteController"], config: Config, path: str, body: encoding.Fields | None
    ) -> None:
        """`start` posts `body` to `path` or, without one, gets the sandbox there. It is in `held` while it lives."""
        super().__init__("", NOT_YET_CHOSEN, config.options, config.host.languages)
        self._server, self._held, self._config, self._creation = server, held, config, (path, body)
        self.is_attached = bool(body and (body.get("lease") or not body.get("durable", True)))
        self.has_history = body is None or "snapshot" in body or path.endswith("/ensure")
        self.home = config.host.home
        self._wire: WebSocketConnection | None = None
        self._guest: RemoteGuest | None = None
        self._described: encoding.Fields = {}
        self._connecting = asyncio.Lock()
        self._baselines: dict[str, str] = {}  # The workspace's id in each snapshot that was taken here.
        self._last_connections: list[ConnectionInfo] = []
        self._has_had_a_network = self._is_released = False
        self._busy_calls = 0

    async def start(self) -> None:
        path, body = self._creation
        if body and isinstance(image := body.get("image"), PendingImage):
            body = body | {"image": await image.name_on(self._server)}
        await self._attach(await self._server.call("GET" if body is None else "POST", path, body))

    async def _attach(self, described: encoding.Fields) -> None:
        self.id = described["id"]
        self.backend = NOT_YET_CHOSEN._replace(name=described["backend"], isolation=described["isolation"])
        self._update(described)
        self._held.add(self)
        if self.status == "closed":
            return
        try:
            await self.connected_guest()
            if self.baseline and not self.baseline.target:
                async with self.use() as guest:
                    await self._copy_workspace_in(guest)
        except BaseException:
            await tasks.uninterrupted(self.release(quietly=True))
            raise

    def _update(self, described: encoding.Fields) -> None:
        """Follow the server's description. Replies and updates can cross, so an older one is ignored."""
        if described["status"] == "closed":
            self.fail(SandboxGone(described["reason"], "Make another."))
        if described["revision"] >= self._described.get("revision", 0):
            self._described = described
            self._has_had_a_network |= bool(described["network"])
            self.lifecycle.follow(described["status"])
            if self._wire:
                self._wire.set_clock_running(described["status"] != "paused")

    def _on_status(self, fields: encoding.Fields) -> None:
        if "error" in fields and isinstance(error := encoding.error_from(fields), SandboxGone):
            self.fail(error)
        if "sandbox" in fields:  # A later server may send other kinds of message.
            self._update(fields["sandbox"])

    def fail(self, reason: SandboxGone) -> None:
        reason = self.lifecycle.close(reason)
        if self._wire:
            self._wire.fail(reason)

    async def connected_guest(self) -> RemoteGuest:
        async with self._connecting:
            if self.status != "closed" and not (self._wire and not self._wire.failed):
                self.has_history |= self._wire is not None
                try:
                    await self._connect()
                except ServerUnreachable:
                    raise
                except (NotFound, SandboxGone) as error:
                    self.fail(SandboxGone(error.cause, "Make another."))
        self._check_exists()
        assert self._guest is not None
        return self._guest

    async def reconnect(self) -> None:
        with suppress(SandboxGone):  # The status says whether the sandbox has gone, or only its server.
            await self.connected_guest()

    async def _connect(self) -> None:
        socket = await self._server.websocket(self._path("wire"))
        try:
            first = json.loads(await socket.recv())
        except BaseException as error:
            socket.transport.abort()
            if isinstance(error, WebSocketException):
                raise ServerUnreachable("the connection to the server was cut") from None
            raise
        self._wire, described = WebSocketConnection(socket, self._on_status), first["sandbox"]
        self._wire.serving.add_done_callback(self._on_cut)
        self.backend = self.backend._replace(
            features=frozenset(first["features"]), unenforced=tuple(first["unenforced"])
        )
        # A later server may send fields that this release does not know.
        options = {name: value for name, value in first["options"].items() if name in encoding.SHARED_OPTIONS}
        if not self.options.network and described["network"]:
            options["network"] = encoding.from_fields(Network, described["network"] | {"secrets": ()})
        self.options = self.options.replace(**options)
        self._guest = RemoteGuest(
            agent=AgentClient(self._wire),
            hostname=self.id,
            name=first.get("hostname"),
            image=encoding.from_fields(ImageMetadata, first["image"]),  # The server adds its variables to each command.
            backend=self.backend,
            connections=self.connections,
            architecture=platforms.named(first.get("architecture")) or platforms.X86_64,  # An older server's.
        )
        self._update(described)
        self._report_busy()

    def _on_cut(self, _: object) -> None:
        async def renew_the_lease() -> None:
            while self.status != "closed":
                await asyncio.sleep(LEASE / 30)
                with suppress(FumehoodError):
                    await self.connected_guest()
                    return

        if self.is_attached and self.status != "closed":
            self.background.start(renew_the_lease())

    @contextmanager
    def busy(self) -> Iterator[None]:
        self._busy_calls += 1
        try:
            if self._busy_calls == 1:
                self._report_busy()
            yield
        finally:
            self._busy_calls -= 1
            if not self._busy_calls:
                self._report_busy()

    def _report_busy(self) -> None:
        if self._wire and self.options.idle_timeout:  # The server has the timers.
            self._wire.report_busy(bool(self._busy_calls))

    def _check_exists(self) -> None:
        """Only the server knows for sure whether the sandbox is paused, so that much is left to it."""
        if self.status != "paused":
            self.lifecycle.check("use")

    @asynccontextmanager
    async def use(self) -> AsyncIterator[RemoteGuest]:
        self._check_exists()
        guest = await self.connected_guest()
        if self.status == "paused":  # Another client may have resumed it just now.
            await (self.resume() if self._described["wake"] else self._call("GET", ""))
        self.lifecycle.check("use")
        with self.busy():
            yield guest

    def _path(self, action: str) -> str:
        return f"/sandboxes/{segment(self.id)}/{action}".rstrip("/")

    async def _call(self, method: str, action: str, body: object = None, **query: Any) -> Any:
        self._check_exists()
        answer = await self._server.call(method, self._path(action), body, **query)
        if isinstance(answer, dict) and "revision" in answer:
            self._update(answer)
        return answer

    @asynccontextmanager
    async def temporary_directory(self) -> AsyncIterator[Path]:
        directory = tempfile.TemporaryDirectory(prefix="fumehood-")
        try:
            yield Path(directory.name)
        finally:
            await tasks.in_thread(directory.cleanup)

    async def set_network(self, network: Network | None) -> None:
        await self._call("PUT", "network", {"network": requests.network_fields(network)})
        self.options = self.options.replace(network=network)

    async def connections(self, since: int = 0) -> list[ConnectionInfo]:
        if self.status == "closed":
            return self._last_connections
        return [
            encoding.from_fields(ConnectionInfo, each) for each in await self._call("GET", "connections", after=since)
        ]

    async def snapshot(self, name: str) -> Snapshot:
        made = encoding.from_fields(Snapshot, await self._call("POST", "snapshot", {"name": name}))
        if self.baseline:
            self._baselines[name] = self.baseline.id
        return made

    async def fork(self, count: int) -> list["RemoteController"]:
        """If this fails or is cancelled, every fork that the server made is closed."""
        forks: dict[RemoteController, encoding.Fields] = {}
        config = self._config._replace(options=self.options.replace(sync=False, join=(), hostname=None))

        async def create() -> None:
            for described in await self._call("POST", "fork", {"count": count}):
                forks[fork := RemoteController(self._server, self._held, config, "", None)] = described
                fork.id, fork.is_attached = described["id"], self.is_attached
                fork.baseline = self.baseline and self.baseline.copy()

        async def undo() -> None:
            for fork in forks:
                fork.is_attached, fork._is_released = True, False  # Nobody else knows of it, even if it is durable.
                await fork.release(quietly=True)

        try:
            await tasks.uninterrupted(create())  # Only the answer says what there is to close.
            for fork, described in forks.items():
                await fork._attach(described)
                await fork._accept_copies()
        except BaseException:
            await tasks.uninterrupted(undo())
            raise
        return list(forks)

    async def _accept_copies(self) -> None:
        if self.baseline and "pause" not in self.backend.features:
            async with self.use() as guest:
                await self.baseline.accept_copies(guest.files(self.options.user))

    async def rollback(self, snapshot: Snapshot | str) -> None:
        await self._call("POST", "rollback", {"snapshot": (name := snapshot_name(snapshot))})
        self.has_history = True
        async with self.use() as guest:
            await guest.agent.commands()  # Its answer arrives after the failures of the old machine's streams.
            if self.baseline and self._baselines.get(name) != self.baseline.id:
                return await self._copy_workspace_in(guest)
        return await self._accept_copies()

    async def pause(self) -> None:
        await self._call("POST", "pause")

    async def resume(self) -> None:
        await self._call("POST", "resume")

    async def resume_cold(self) -> None:
        was_paused = (await self._call("GET", ""))["status"] == "paused"
        await self._call("POST", "resume", {"cold": True})
        if was_paused:
            self.has_history = True
            async with self.use() as guest:
                await guest.agent.commands()  # Its answer arrives after the failures of the old machine's streams.
                if self.baseline:
                    await self.baseline.accept_copies(guest.files(self.options.user))

    async def extend(self, lifetime: float) -> None:
        await self._call("POST", "extend", {"lifetime": lifetime})

    async def save_volumes(self) -> None:
        await self._call("POST", "save-volumes")

    async def close(self) -> None:
        await tasks.uninterrupted(self._destroy())

    async def _destroy(self) -> None:
        """If the server refuses, as it does when a volume would be lost, the sandbox stays open."""
        if self.id and not self._is_released:
            if self._has_had_a_network:
                with suppress(FumehoodError):
                    self._last_connections = await self.connections()
            try:
                await self._server.call("DELETE", self._path(""))
            except NotFound:
                pass
            except ServerUnreachable:
                if not self.is_attached:
                    raise
        await self._disconnect(SandboxGone("the sandbox was closed", "Make another."))

    async def release(self, *, quietly: bool = False) -> None:
        """Close the sandbox if it is to end with its client, and otherwise leave it running."""
        try:
            if self.is_attached:
                await self._destroy()
        except FumehoodError:
            if not quietly:
                raise
        finally:
            await self._disconnect(SandboxGone("its client was closed", "Connect again."))

    async def _disconnect(self, reason: SandboxGone) -> None:
        self._is_released, reason = True, self.lifecycle.close(reason)
        self._held.discard(self)
        await self.background.end()
        if self._wire:
            await self._wire.close(reason)
