"""`aio.connect`: the library's own calls, carried out by a server."""

import asyncio
import os
import stat
import weakref
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, Unpack

from fumehood._util import tasks
from fumehood.client import labs, requests
from fumehood.client.controller import LEASE, UNKNOWN, RemoteController
from fumehood.client.transport import Transport, segment
from fumehood.config import Settings
from fumehood.config.options import LiveArguments, RunArguments, SandboxArguments
from fumehood.model import checks, encoding
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.languages import Language
from fumehood.model.policy import Secret
from fumehood.model.result import Result
from fumehood.model.values import Command, ImageInfo, SandboxInfo, Snapshot, Source, Volume, checked_name
from fumehood.sandbox import pool, sandbox
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.wire.frames import Kind

if TYPE_CHECKING:
    from fumehood.capabilities import registry

_SANDBOXES = "/sandboxes"


class Remote:
    """What `connect` gives. `docs/remote.md` says where its calls differ from the library's own."""

    def __init__(self, server: Transport) -> None:
        self._server = server
        self._held: set[RemoteController] = set()
        self._pools: weakref.WeakSet[pool.Pool] = weakref.WeakSet()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<Remote {self._server.url}>"

    async def close(self) -> None:
        """Close what `Sandbox` and `Pool` made. What `create`, `ensure` and `sandbox` gave runs on."""
        try:
            await asyncio.gather(*(each.close() for each in self._pools))
            await asyncio.gather(*(each.release() for each in list(self._held)))
        finally:
            await self._server.close()

    async def run(
        self,
        code: Source,
        *,
        language: str | Language | None = None,
        args: Sequence[str] = (),
        **options: Unpack[RunArguments],
    ) -> Result:
        """`fumehood.run`, on the server."""
        settings = self._one_shot_settings(options)
        return await self._run(program.from_source(code, language, args, settings.languages), settings, options)

    async def exec(self, command: Command, *, entrypoint: bool = False, **options: Unpack[RunArguments]) -> Result:
        """`fumehood.exec`, on the server."""
        return await self._run(
            program.from_command(command, entrypoint=entrypoint), self._one_shot_settings(options), options
        )

    def _settings(self, given: Mapping[str, Any]) -> Settings:
        return requests.settings_of(given)

    def _one_shot_settings(self, given: Mapping[str, Any]) -> Settings:
        checks.check_names(given, RunArguments)
        return self._settings({name: given[name] for name in given.keys() & SandboxArguments.__optional_keys__})

    async def _run(self, what: Program, settings: Settings, given: Mapping[str, Any]) -> Result:
        order = ExecRequest(what, settings, given, UNKNOWN)
        if what.module is not None:
            return await runner.telling(order, lambda: self._run_module(order, what.module or b""))
        controller = self._controller(order.settings, None, durable=False, i386=what.is_32_bit)

        async def work() -> Result:
            async with controller.use() as guest:
                order.choice, order.settings = controller.choice, controller.settings
                return await runner.run(guest, order)

        async def whole() -> Result:
            await controller.start()
            return await controller.close_after(work())

        return await runner.telling(order, whole)

    async def _run_module(self, order: ExecRequest, module: bytes) -> Result:
        """It has no agent to talk to, so its input goes first and its output comes last."""
        if order.settings.workspace:
            raise Unsupported("the wasm backend does not support a workspace", "Leave that out.")
        for each in order.files:
            if stat.S_ISLNK(each.mode):
                raise Unsupported(f"{each.name} is a link, which a server gives no module", "Give what it leads to.")
        files = {
            each.name: each.content if isinstance(each.content, bytes) else each.content.read_bytes()
            for each in order.files
            if not stat.S_ISDIR(each.mode)
        }
        body: encoding.Fields = {
            "code_base64": module,
            "language": "wasm",
            "args": order.program.argv[1:],
            "files_base64": files,
        }
        body |= {"stdin_base64": b"".join([each async for each in order.stdin]), "timeout": order.timeout}
        body |= {"collect": order.patterns, "cwd": order.cwd}
        result = encoding.result_from(
            await self._server.call("POST", "/run", requests.option_fields(order.settings) | body)
        )
        order.capture.add(Kind.DATA, result.stdout_bytes)
        order.capture.add(Kind.STDERR, result.stderr_bytes)
        return result

    def _controller(
        self, settings: Settings, snapshot: Snapshot | str | None, path: str = _SANDBOXES, **more: object
    ) -> RemoteController:
        if snapshot is not None:
            more["snapshot"] = _name_of(snapshot)
        return RemoteController(self._server, self._held, settings, path, requests.option_fields(settings) | more)

    def Sandbox(self, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> sandbox.Sandbox:
        """`fumehood.Sandbox`, on the server. If this process dies, the server closes it a minute later."""
        return sandbox.Sandbox._around(self._controller(_live_settings(options), snapshot, lease=LEASE))

    def Pool(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]
    ) -> pool.Pool:
        """`fumehood.Pool`, with its sandboxes on the server."""
        self._pools.add(made := _FarPool(self, size, snapshot, _live_settings(options)))
        return made

    def Registry(self) -> "registry.Registry":
        """`fumehood.Registry`, of this tenant's capabilities on the server."""
        from fumehood.capabilities.registry import Registry  # Slow.
        from fumehood.client.registrar import RemoteRegistrar

        return Registry._around(RemoteRegistrar(self._server))

    def Labs(self) -> labs.Labs:
        """`fumehood.Labs`, on this server."""
        return labs.Labs._on(self._server)

    async def create(
        self,
        name: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        wake: bool = False,
        snapshot: Snapshot | str | None = None,
        **options: Unpack[LiveArguments],
    ) -> sandbox.Sandbox:
        """A sandbox that lives until it is closed or expires, whatever becomes of this process.

        With `wake`, using it while it is paused resumes it.
        """
        controller = self._controller(
            _live_settings(options), snapshot, name=name, labels=dict(labels or {}), wake=wake
        )
        return await sandbox.Sandbox._around(controller)

    async def ensure(
        self,
        name: str,
        *,
        labels: Mapping[str, str] | None = None,
        wake: bool = False,
        snapshot: Snapshot | str | None = None,
        **options: Unpack[LiveArguments],
    ) -> sandbox.Sandbox:
        """The sandbox of that name, resumed if need be, or else a new one as from `create`. A race makes only one."""
        more = {"name": name, "labels": dict(labels or {}), "wake": wake}
        return await sandbox.Sandbox._around(
            self._controller(_live_settings(options), snapshot, f"{_SANDBOXES}/ensure", **more)
        )

    async def sandbox(self, id_or_name: str) -> sandbox.Sandbox:
        """One that the server has. Closing it destroys it."""
        path = f"{_SANDBOXES}/{segment(id_or_name)}"
        return await sandbox.Sandbox._around(
            RemoteController(self._server, self._held, requests.settings_of({}), path, None)
        )

    async def list_sandboxes(
        self, *, labels: Mapping[str, str | None] | None = None, closed: bool = False
    ) -> list[SandboxInfo]:
        """Those that have all the `labels`, oldest first. With `closed`, also those that lately died or expired."""
        wanted = [name if value is None else f"{name}={value}" for name, value in (labels or {}).items()]
        found, after = [], ""
        while after is not None:
            page = await self._server.call(
                "GET", _SANDBOXES, label=wanted, status="any" if closed else None, after=after
            )
            found += [encoding.made(SandboxInfo, each) for each in page["sandboxes"]]
            after = page["next"]
        return found

    async def list_snapshots(self) -> list[Snapshot]:
        return [encoding.made(Snapshot, each) for each in await self._server.call("GET", "/snapshots")]

    async def remove_snapshot(self, snapshot: Snapshot | str) -> None:
        await self._server.call("DELETE", f"/snapshots/{_name_of(snapshot)}")

    async def list_volumes(self) -> list[Volume]:
        return [Volume(each["name"]) for each in await self._server.call("GET", "/volumes")]

    async def remove_volume(self, volume: Volume | str) -> None:
        await self._server.call("DELETE", f"/volumes/{(volume if isinstance(volume, Volume) else Volume(volume)).name}")

    async def list_images(self) -> list[ImageInfo]:
        return [encoding.made(ImageInfo, each) for each in await self._server.call("GET", "/images")]

    async def inspect_image(self, name: str) -> ImageInfo:
        return encoding.made(ImageInfo, await self._server.call("GET", f"/images/{segment(name)}"))

    async def pull_image(self, name: str) -> ImageInfo:
        return encoding.made(ImageInfo, await self._server.call("POST", "/images/pull", {"name": name}))

    async def build_image(self, image: Image, name: str, *, cache: bool = True) -> ImageInfo:
        if not isinstance(image, Image):
            raise InvalidInput(f"the recipe cannot be a {type(image).__name__}", "Give a fumehood.Image.")
        body = requests.recipe_fields(image) | {"name": name, "cache": bool(cache)}
        return encoding.made(ImageInfo, await self._server.call("POST", "/images/build", body))

    async def import_image(self, path: str | os.PathLike[str], name: str, *, select: str | None = None) -> ImageInfo:
        """Send an archive or a disk of this host's. It cannot be a directory."""
        with inputs.open_host_file(checks.checked("path", checks.host_path, path)) as file:

            async def pieces() -> AsyncIterator[bytes]:
                while data := await tasks.in_thread(file.read, 1 << 20):
                    yield data

            return encoding.made(
                ImageInfo, await self._server.call("PUT", f"/images/{segment(name)}", content=pieces(), select=select)
            )

    async def remove_image(self, name: str) -> None:
        await self._server.call("DELETE", f"/images/{segment(name)}")

    async def set_secret(self, name: str, secret: Secret) -> None:
        """Have the server keep it, encrypted. No call gives its value back."""
        if not isinstance(secret, Secret) or isinstance(secret, requests.StoredSecret):
            raise InvalidInput("that is no secret with a value", "Give Secret(env=..., value=..., hosts=[...]).")
        await self._server.call(
            "PUT", f"/secrets/{segment(name)}", {"env": secret.env, "value": secret.value, "hosts": secret.hosts}
        )

    async def secret(self, name: str) -> Secret:
        """What stands for a stored secret in a `Network` for this server."""
        told = await self._server.call("GET", f"/secrets/{segment(name)}")
        return requests.StoredSecret(told["env"], "(the server has it)", told["hosts"], name)

    async def remove_secret(self, name: str) -> None:
        await self._server.call("DELETE", f"/secrets/{segment(name)}")


class _FarPool(pool.Pool):
    _origin = None

    def __init__(self, remote: Remote, size: int, snapshot: Snapshot | str | None, settings: Settings) -> None:
        self._remote, self._snapshot, self._asked = remote, snapshot, settings
        self._set_up(size, settings, UNKNOWN, is_bare=snapshot is None)

    async def __aenter__(self) -> Self:
        """Only a sandbox says which backend the server uses."""
        try:
            await self._until(1)
        except BaseException:
            await self.close()
            raise
        return self

    async def _start_one(self) -> Controller:
        controller = self._remote._controller(self._asked, self._snapshot, durable=False)
        await controller.start()
        self._choice, self._settings = controller.choice, controller.settings
        return controller


def _name_of(snapshot: Snapshot | str) -> str:
    return checked_name(snapshot.name if isinstance(snapshot, Snapshot) else snapshot, "a snapshot")


def _live_settings(given: Mapping[str, Any]) -> Settings:
    checks.check_names(given, LiveArguments)
    return requests.settings_of(given)
