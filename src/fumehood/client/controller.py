"""The life of a sandbox that a server has. Changes of state are requests, and all else goes over the wire."""

import asyncio
import dataclasses
import json
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, cast

from websockets.exceptions import WebSocketException

from fumehood._util import tasks
from fumehood.backends import Choice, Declaration, features
from fumehood.backends.base import Spec
from fumehood.client import requests
from fumehood.client.transport import Transport, segment
from fumehood.client.wire import FarMachine, Wire
from fumehood.config import Settings
from fumehood.images.image import StoredImage
from fumehood.model import encoding
from fumehood.model.errors import FumehoodError, NotFound, SandboxGone, ServerUnreachable
from fumehood.model.policy import Network
from fumehood.model.result import ConnectionInfo, Usage
from fumehood.model.values import Snapshot, checked_name
from fumehood.sandbox import process
from fumehood.sandbox.fs.trees import Mover
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.controller import Controller, Status
from fumehood.sandbox.lifecycle.expiry import Expiry
from fumehood.wire.frames import Message

# How long the server keeps a sandbox that is to end with its client, once it has lost touch with that.
LEASE = 60.0


class FarChoice(Choice):
    """What the server chose."""

    told: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, isolation: Any, has: frozenset[str], unenforced: tuple[str, ...] = ()) -> "FarChoice":
        choice = cls(Declaration(name, isolation, has, cast(Any, None)), cast(Any, None))
        choice.told = unenforced
        return choice

    @property
    def unenforced(self) -> tuple[str, ...]:
        return self.told


UNKNOWN = FarChoice.of("a server", "process", frozenset(features.ALL))


class _FarExpiry(Expiry):
    """The server has the timers. It is told while calls are in progress, if it needs to know."""

    def __init__(self, controller: "RemoteController") -> None:
        super().__init__(None, None, lambda limit: None)
        self._controller = controller

    @contextmanager
    def busy(self) -> Iterator[None]:
        try:
            with super().busy():
                if self._calls == 1:
                    self.tell()
                yield
        finally:
            if not self._calls:
                self.tell()

    def tell(self) -> None:
        if self._controller.wire and self._controller.settings.idle_timeout:
            self._controller.wire.say({"busy": bool(self._calls)})


class RemoteController(Controller):
    expiry: _FarExpiry

    def __init__(
        self,
        server: Transport,
        held: set["RemoteController"],
        settings: Settings,
        path: str,
        body: encoding.Fields | None,
    ) -> None:
        """`start` posts `body` to `path` or, with none, gets the sandbox there. It is in `held` while it lives."""
        super().__init__(settings)
        self._server, self._held, self._request = server, held, (path, body)
        self.id, self.choice, self.expiry = "", UNKNOWN, _FarExpiry(self)
        self.is_attached = bool(body and (body.get("lease") or not body.get("durable", True)))
        self.has_history = body is None or "snapshot" in body or path.endswith("/ensure")
        self.wire: Wire | None = None
        self.described: encoding.Fields = {}
        self._guest: Guest | None = None
        self._dialling = asyncio.Lock()
        self._baselines: dict[str, str] = {}  # The workspace's id in each snapshot that was taken here.
        self._last_connections: list[ConnectionInfo] = []
        self._has_had_a_network = self._is_released = False

    @property
    def status(self) -> Status:
        return "closed" if self._ended else cast(Status, self.described.get("status", "starting"))

    async def start(self) -> None:
        path, body = self._request
        await self._begin(await self._server.call("GET" if body is None else "POST", path, body))

    async def _begin(self, described: encoding.Fields) -> None:
        self.id = described["id"]
        self._learn(described)
        self.choice = FarChoice.of(described["backend"], described["isolation"], UNKNOWN.declaration.features)
        self._held.add(self)
        if self._ended:
            return
        try:
            await self._connected()
            if self.baseline and not self.baseline.target:
                async with self.use() as guest:
                    await self._copy_workspace_in(guest)
        except BaseException:
            await tasks.uninterrupted(self.release(quietly=True))
            raise

    def _learn(self, described: encoding.Fields) -> None:
        if described["revision"] >= self.described.get("revision", 0):
            self.described = described
            self._has_had_a_network |= bool(described["network"])
            if self.wire:
                self.wire.set_paused(described["status"] == "paused")
        if described["status"] == "closed":
            self._end(SandboxGone(described["reason"], "Make another."))

    def _on_news(self, news: encoding.Fields) -> None:
        if "error" in news and isinstance(error := encoding.error_from(news), SandboxGone):
            self._end(error)
        self._learn(news["sandbox"])

    def _end(self, reason: SandboxGone) -> None:
        self._ended = self._ended or reason
        if self.wire:
            self.wire.fail(self._ended)

    async def _connected(self) -> Guest:
        async with self._dialling:
            if not self._ended and not (self.wire and not self.wire.failed):
                self.has_history |= self.wire is not None
                try:
                    await self._dial()
                except ServerUnreachable:
                    raise
                except (NotFound, SandboxGone) as error:
                    self._end(SandboxGone(error.cause, "Make another."))
        if self._ended:
            raise self.explained(self._ended)
        assert self._guest is not None
        return self._guest

    async def _dial(self) -> None:
        socket = await self._server.websocket(self._path("wire"))
        try:
            first = json.loads(await socket.recv())
        except BaseException as error:
            socket.transport.abort()
            raise (
                ServerUnreachable("the connection to the server was cut")
                if isinstance(error, WebSocketException)
                else error
            ) from None
        self.wire, described = Wire(socket, self._on_news), first["sandbox"]
        self.wire.serving.add_done_callback(self._on_cut)
        self.choice = FarChoice.of(
            described["backend"], described["isolation"], frozenset(first["features"]), tuple(first["unenforced"])
        )
        network = self.settings.network or (described["network"] and Network(**described["network"] | {"secrets": ()}))
        self.settings = dataclasses.replace(self.settings, **first["options"], network=network)
        image = StoredImage(disk=Path(), env={}, digests={}, **first["image"])
        spec = Spec(cast(Any, None), image, described["cpus"], described["memory_mib"], described["disk_mib"], 0)
        self._guest = Guest(FarMachine(), self.wire, spec, self.id, report=self._report)
        self._learn(described)
        self.expiry.tell()

    def _on_cut(self, _: object) -> None:
        async def renew_the_lease() -> None:
            while not self._ended:
                await asyncio.sleep(LEASE / 30)
                with suppress(FumehoodError):
                    await self._connected()
                    return

        if self.is_attached and not self._ended:
            self.background.start(renew_the_lease())

    async def _report(self, told: Message) -> dict[str, Any]:
        fields: dict[str, Any] = {"unenforced": tuple(sorted({*self.choice.unenforced, *told.get("unenforced", ())}))}
        fields["usage"] = encoding.made(Usage, told)
        if told.get("logged") is not None:
            fields["connections"] = tuple(await self.connections(told["logged"]))
        return fields

    @asynccontextmanager
    async def use(self) -> AsyncIterator[Guest]:
        if self.status == "starting":
            self._check_running()
        guest = await self._connected()
        if self.status == "paused":  # Another client may have resumed it just now.
            await self._ask("POST" if self.described["wake"] else "GET", "resume" if self.described["wake"] else "")
        self._check_running()
        with self.expiry.busy():
            yield guest

    def _path(self, action: str) -> str:
        return f"/sandboxes/{segment(self.id)}/{action}".rstrip("/")

    async def _ask(self, method: str, action: str, body: object = None, **query: Any) -> Any:
        if self._ended or self.status == "starting":
            self._check_running()
        answer = await self._server.call(method, self._path(action), body, **query)
        if isinstance(answer, dict) and "revision" in answer:
            self._learn(answer)
        return answer

    @asynccontextmanager
    async def temporary_directory(self) -> AsyncIterator[Path]:
        with tempfile.TemporaryDirectory(prefix="fumehood-") as path:
            yield Path(path)

    async def set_network(self, network: Network | None) -> None:
        await self._ask("PUT", "network", {"network": requests.network_fields(network)})
        self.settings = dataclasses.replace(self.settings, network=network)

    async def connections(self, since: int = 0) -> list[ConnectionInfo]:
        if self._ended:
            return self._last_connections
        return [encoding.made(ConnectionInfo, each) for each in await self._ask("GET", "connections", after=since)]

    async def snapshot(self, name: str) -> Snapshot:
        made = encoding.made(Snapshot, await self._ask("POST", "snapshot", {"name": name}))
        if self.baseline:
            self._baselines[name] = self.baseline.id
        return made

    async def fork(self, count: int) -> list["RemoteController"]:
        forks = []
        for described in await self._ask("POST", "fork", {"count": count}):
            forks.append(fork := RemoteController(self._server, self._held, self.settings, "", None))
            fork.is_attached, fork.baseline = self.is_attached, self.baseline and self.baseline.copy()
            await fork._begin(described)
            await fork._accept_copies()
        return forks

    async def _accept_copies(self) -> None:
        if self.baseline and "pause" not in self.choice.declaration.features:
            async with self.use() as guest:
                await self.baseline.accept_copies(Mover(guest, self.settings))

    async def rollback(self, snapshot: Snapshot | str) -> None:
        name = checked_name(snapshot.name if isinstance(snapshot, Snapshot) else snapshot, "a snapshot")
        await self._ask("POST", "rollback", {"snapshot": name})
        self.has_history = True
        async with self.use() as guest:
            # Its answer comes behind the news that the old machine's streams have failed.
            await process.described(guest)
            if self.baseline and self._baselines.get(name) != self.baseline.id:
                return await self._copy_workspace_in(guest)
        return await self._accept_copies()

    async def pause(self) -> None:
        await self._ask("POST", "pause")

    async def resume(self) -> None:
        await self._ask("POST", "resume")

    async def extend(self, lifetime: float) -> None:
        await self._ask("POST", "extend", {"lifetime": lifetime})

    async def save_volumes(self) -> None:
        await self._ask("POST", "save-volumes")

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
        await self._let_go(SandboxGone("the sandbox was closed", "Make another."))

    async def release(self, *, quietly: bool = False) -> None:
        """Close it if it is to end with its client. Otherwise leave it running."""
        try:
            if self.is_attached:
                await self._destroy()
        except FumehoodError:
            if not quietly:
                raise
        finally:
            await self._let_go(SandboxGone("its client was closed", "Connect again."))

    async def _let_go(self, reason: SandboxGone) -> None:
        self._is_released, self._ended = True, self._ended or reason
        self._held.discard(self)
        await self.background.end()
        if self.wire:
            await self.wire.close(self._ended)
