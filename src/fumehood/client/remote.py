"""`connect`: the library's calls, carried out by a server or on a cluster."""

import asyncio
import os
import weakref
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import TYPE_CHECKING, Self, Unpack

from fumehood._util import tasks
from fumehood.client import builds, labs, requests
from fumehood.client.provider import ServerProvider
from fumehood.client.transport import Transport, segment
from fumehood.config.arguments import JudgeArguments, LiveArguments, RunArguments
from fumehood.model import checks, encoding
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.grading import Report
from fumehood.model.image_spec import Dockerfile, Image
from fumehood.model.languages import Language
from fumehood.model.policy import Secret
from fumehood.model.result import Result
from fumehood.model.values import Command, ImageInfo, SandboxInfo, Snapshot, Source, Volume, snapshot_name
from fumehood.sandbox import pool, private_network
from fumehood.sandbox import sandbox as live
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.provider import Provider

if TYPE_CHECKING:
    from fumehood.capabilities import registry


def connect(url: str | None = None, *, api_key: str | None = None) -> "Remote":
    """Connect to a server, by default with `FUMEHOOD_URL` and `FUMEHOOD_API_KEY`. Nothing is sent until the first call.

    A `ray://` URL names a Ray cluster instead. Its nodes are asked at once which backends they have.
    """
    url = os.environ.get("FUMEHOOD_URL") if url is None else url
    if isinstance(url, str) and url.strip().startswith("ray://"):
        from fumehood.ray_cluster.provider import ClusterProvider

        return Remote(ClusterProvider(url.strip()))
    return Remote(ServerProvider(Transport(url, os.environ.get("FUMEHOOD_API_KEY") if api_key is None else api_key)))


class Remote:
    """A connection to a server or a cluster. A cluster has only `run`, `exec`, `judge`, `Sandbox` and `Pool`."""

    def __init__(self, provider: Provider) -> None:
        self._provider = provider
        self._pools: weakref.WeakSet[pool.Pool] = weakref.WeakSet()

    @property
    def _server_provider(self) -> ServerProvider:
        if not isinstance(self._provider, ServerProvider):
            hint = "Its store is this host's, so use fumehood's own call, or connect to `fumehood serve --ray`."
            raise Unsupported("a cluster has only run, exec, judge, Sandbox and Pool", hint)
        return self._provider

    @property
    def _server(self) -> Transport:
        return self._server_provider.server

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<Remote {self._provider}>"

    async def close(self) -> None:
        """Close what `Sandbox`, `Pool` and `PrivateNetwork` made. Any other sandbox keeps running."""
        try:
            await asyncio.gather(*(each.close() for each in self._pools))
        finally:
            await self._provider.close()

    async def run(
        self,
        code: Source,
        *,
        language: str | Language | None = None,
        args: Sequence[str] = (),
        **options: Unpack[RunArguments],
    ) -> Result:
        """Run source code there, as `fumehood.run` does."""
        return await self._provider.run(code, language, args, options)

    async def exec(self, command: Command, *, entrypoint: bool = False, **options: Unpack[RunArguments]) -> Result:
        """Run a command there, as `fumehood.exec` does."""
        return await self._provider.exec(command, entrypoint, options)

    async def judge(self, source: Source, **options: Unpack[JudgeArguments]) -> Report:
        """Judge a submission there, as `fumehood.judge` does. Its outputs are compared in this process."""
        return await self._provider.judge(source, options)

    def Sandbox(self, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> live.Sandbox:
        """Make a `fumehood.Sandbox` there. If this process dies, a server closes it a minute later."""
        return live.Sandbox(_controller=self._provider.controller(snapshot, options))

    def Pool(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]
    ) -> pool.Pool:
        """Make a `fumehood.Pool` whose sandboxes run there."""
        self._pools.add(made := pool.Pool(size, snapshot=snapshot, _provider=self._provider, **options))
        return made

    def PrivateNetwork(self) -> private_network.PrivateNetwork:
        """Make a `fumehood.PrivateNetwork` for sandboxes that run there."""
        return private_network.PrivateNetwork(_provider=self._provider)

    def Registry(self) -> "registry.Registry":
        """Return the `fumehood.Registry` of this tenant's capabilities on the server."""
        from fumehood.capabilities.registry import Registry  # Slow to import.
        from fumehood.client.registrar import RemoteRegistrar

        return Registry(_registrar=RemoteRegistrar(self._server))

    def Labs(self) -> labs.Labs:
        """Return the `fumehood.Labs` of this tenant on the server."""
        return labs.Labs(_server=self._server)

    async def create(
        self,
        name: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        wake: bool = False,
        snapshot: Snapshot | str | None = None,
        **options: Unpack[LiveArguments],
    ) -> live.Sandbox:
        """Create a sandbox that lives until it is closed or expires, even if this process ends.

        With `wake`, using it while it is paused resumes it.
        """
        return await self._create("/sandboxes", snapshot, options, name=name, labels=dict(labels or {}), wake=wake)

    async def ensure(
        self,
        name: str,
        *,
        labels: Mapping[str, str] | None = None,
        wake: bool = False,
        snapshot: Snapshot | str | None = None,
        **options: Unpack[LiveArguments],
    ) -> live.Sandbox:
        """Return the sandbox of that name, resumed if need be, or else `create` it. Racing callers get the same one."""
        return await self._create(
            "/sandboxes/ensure", snapshot, options, name=name, labels=dict(labels or {}), wake=wake
        )

    async def _create(
        self, path: str, snapshot: Snapshot | str | None, options: LiveArguments, **fields: object
    ) -> live.Sandbox:
        provider = self._server_provider
        return await live.Sandbox(_controller=provider.create(provider.load(options), snapshot, path, **fields))

    async def sandbox(self, id_or_name: str) -> live.Sandbox:
        """Return an existing sandbox. Closing it destroys it."""
        return await live.Sandbox(_controller=self._server_provider.existing(id_or_name))

    async def list_sandboxes(
        self, *, labels: Mapping[str, str | None] | None = None, closed: bool = False
    ) -> list[SandboxInfo]:
        """List the sandboxes that have all the `labels`, oldest first. `closed` adds recently closed ones."""
        wanted = [name if value is None else f"{name}={value}" for name, value in (labels or {}).items()]
        found, after = [], ""
        while after is not None:
            page = await self._server.call(
                "GET", "/sandboxes", label=wanted, status="any" if closed else None, after=after
            )
            found += [encoding.from_fields(SandboxInfo, each) for each in page["sandboxes"]]
            after = page["next"]
        return found

    async def list_snapshots(self) -> list[Snapshot]:
        """List the tenant's snapshots."""
        return [encoding.from_fields(Snapshot, each) for each in await self._server.call("GET", "/snapshots")]

    async def remove_snapshot(self, snapshot: Snapshot | str) -> None:
        """Remove one of the tenant's snapshots."""
        await self._server.call("DELETE", f"/snapshots/{snapshot_name(snapshot)}")

    async def list_volumes(self) -> list[Volume]:
        """List the tenant's volumes."""
        return [Volume(each["name"]) for each in await self._server.call("GET", "/volumes")]

    async def remove_volume(self, volume: Volume | str) -> None:
        """Remove a volume and its files, unless a sandbox is writing it."""
        await self._server.call("DELETE", f"/volumes/{(volume if isinstance(volume, Volume) else Volume(volume)).name}")

    async def list_images(self) -> list[ImageInfo]:
        """List the tenant's images, and the built-in ones."""
        return [encoding.from_fields(ImageInfo, each) for each in await self._server.call("GET", "/images")]

    async def inspect_image(self, name: str) -> ImageInfo:
        """Describe an image that the server has."""
        return encoding.from_fields(ImageInfo, await self._server.call("GET", f"/images/{segment(name)}"))

    async def pull_image(self, name: str) -> ImageInfo:
        """Have the server pull an image from its registry."""
        return encoding.from_fields(ImageInfo, await self._server.call("POST", "/images/pull", {"name": name}))

    async def build_image(self, image: Image, name: str, *, cache: bool = True) -> ImageInfo:
        """Have the server build an image, and keep it under `name`. A Dockerfile's context is uploaded."""
        if not isinstance(image, Image):
            raise InvalidInput(f"the recipe cannot be a {type(image).__name__}", "Give a fumehood.Image.")
        if isinstance(image._base, Dockerfile):
            return await builds.build(
                self._server, image, checks.checked("name", checks.string, name), cache=bool(cache)
            )
        body = requests.recipe_fields(image) | {"name": name, "cache": bool(cache)}
        return encoding.from_fields(ImageInfo, await self._server.call("POST", "/images/build", body))

    async def import_image(self, path: str | os.PathLike[str], name: str, *, select: str | None = None) -> ImageInfo:
        """Upload an archive or a disk from this host as an image. It cannot be a directory."""
        with inputs.open_host_file(checks.checked("path", checks.host_path, path)) as file:

            async def chunks() -> AsyncIterator[bytes]:
                while data := await tasks.in_thread(file.read, 1 << 20):
                    yield data

            stored = await self._server.call("PUT", f"/images/{segment(name)}", content=chunks(), select=select)
        return encoding.from_fields(ImageInfo, stored)

    async def remove_image(self, name: str) -> None:
        """Remove one of the tenant's images."""
        await self._server.call("DELETE", f"/images/{segment(name)}")

    async def set_secret(self, name: str, secret: Secret) -> None:
        """Store a secret on the server, encrypted. No call returns its value."""
        if not isinstance(secret, Secret) or isinstance(secret, requests.StoredSecret):
            raise InvalidInput("that is not a secret with a value", "Give Secret(env=..., value=..., hosts=[...]).")
        body = {"env": secret.env, "value": secret.value, "hosts": secret.hosts}
        await self._server.call("PUT", f"/secrets/{segment(name)}", body)

    async def secret(self, name: str) -> Secret:
        """Return a reference to a stored secret, to use in a `Network` on this server."""
        stored = await self._server.call("GET", f"/secrets/{segment(name)}")
        return requests.StoredSecret(stored["env"], "(the server has it)", stored["hosts"], name)

    async def remove_secret(self, name: str) -> None:
        """Remove a stored secret."""
        await self._server.call("DELETE", f"/secrets/{segment(name)}")
