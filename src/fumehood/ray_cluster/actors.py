"""The caller's handles to its Ray actors."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from fumehood._util import tasks
from fumehood.backends.base import NodeLost
from fumehood.model.errors import FumehoodError
from fumehood.ray_cluster import blobs
from fumehood.ray_cluster.blobs import Blob, Content
from fumehood.ray_cluster.chunks import Chunks
from fumehood.ray_cluster.messages import PROTOCOL, Offer, usable
from fumehood.ray_cluster.node import Node
from fumehood.ray_cluster.placement_groups import PlacementGroups

_NAMESPACE = "fumehood"
_MAX_CONCURRENCY = 100_000  # Each machine has one call that waits for its output.
# Otherwise Ray would kill each sandbox's watchdog, whose work begins when the actor dies.
_KEEP_CHILD_PROCESSES = {"env_vars": {"RAY_kill_child_processes_on_worker_exit": "false"}}
_HEAD_NODE = {"node:__internal_head__": 0.001}
_PING_TIMEOUT = 120  # Ray itself waits about a minute for a silent node.
_RETRY_AFTER = 60


def _prefix(server_name: str) -> str:
    return f"{server_name}-v{PROTOCOL}-"


def kill_other_versions(server_name: str) -> None:
    """Kill a server's actors that speak another protocol, which frees their machines and placement groups."""
    listed: list[Any] = ray.util.list_named_actors(all_namespaces=True)
    for name in (each["name"] for each in listed if each["namespace"] == _NAMESPACE):
        if name.startswith(server_name) and not name.startswith(_prefix(server_name)):
            with suppress(ValueError):  # It has just died.
                ray.kill(ray.get_actor(name, _NAMESPACE))


class Actor:
    def __init__(self, kind: type, server_name: str | None, role: str, **options: Any) -> None:
        """Start an actor. A server's actor outlives this process, and the next server finds it by its name."""
        if server_name:
            options |= {"name": _prefix(server_name) + role, "namespace": _NAMESPACE}
            options |= {"lifetime": "detached", "get_if_exists": True}
        options["enable_task_events"] = False  # Or Ray would report every call to its head node.
        self.handle: Any = ray.remote(kind).options(num_cpus=0, max_concurrency=_MAX_CONCURRENCY, **options).remote()
        self._why_lost: str | None = None

    @property
    def is_lost(self) -> bool:
        return self._why_lost is not None

    async def call(self, method: str, *arguments: object) -> Any:
        if self._why_lost is not None:
            raise self._lost(self._why_lost)
        try:
            pending = asyncio.wrap_future(self.handle.dispatch.remote(method, *arguments).future())
            pending.add_done_callback(lambda _: pending.cancelled() or pending.exception())
            reply = await asyncio.shield(pending)  # Ray's client breaks if one of its futures is cancelled.
        except RayTaskError as error:
            raise FumehoodError(f"a node failed: {error.cause!r}", "See Ray's log of that node.") from None
        except (RayError, ConnectionError) as error:
            raise self._lost(str(error).strip().rpartition("\n")[2][:300]) from None
        if isinstance(reply, FumehoodError):
            raise reply
        return reply

    def _lost(self, why: str) -> NodeLost:
        self._why_lost = why
        return NodeLost(f"its node was lost: {why}", "Make another. `ray status` shows the cluster.")

    def kill(self) -> None:
        ray.kill(self.handle)


class PlacementGroupsActor(Actor):
    def __init__(self, server_name: str | None) -> None:
        # It is always detached, or else Ray would keep its groups until this process's whole job ended.
        super().__init__(PlacementGroups, server_name, "groups", resources=_HEAD_NODE, lifetime="detached")
        if not server_name:
            self._owned_by_this_process = self.handle.dispatch.remote("never_return")
            self.handle.dispatch.remote("exit_with_owner_of", [self._owned_by_this_process])


class NodeActor(Actor):
    """The handle to a `Node`. If fumehood does not work there at all, `offers` is empty and `problem` says why."""

    def __init__(self, server_name: str | None, node: dict[str, Any], chunks: Chunks) -> None:
        self._listing, self._chunks = node, chunks
        self.id, self.resources = node["NodeID"], node["Resources"]
        strategy = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(self.id, soft=False)
        super().__init__(Node, server_name, self.id, scheduling_strategy=strategy, runtime_env=_KEEP_CHILD_PROCESSES)
        self.offers: dict[str, Offer | str] = {}
        self.problem, self._created = "", time.monotonic()
        self._upload_locks: dict[Blob, asyncio.Lock] = defaultdict(asyncio.Lock)

    def another(self) -> "NodeActor":
        """Start one more actor on the same node, which blocks."""
        return NodeActor(None, self._listing, self._chunks)

    async def probe(self) -> None:
        try:
            self.offers = {name: usable(offer) for name, offer in (await self.call("probe")).items()}
        except FumehoodError as error:
            self.problem = error.cause

    @property
    def needs_replacing(self) -> bool:
        return time.monotonic() - self._created > _RETRY_AFTER if self.problem else self.is_lost

    async def ping(self) -> None:
        try:
            await asyncio.wait_for(self.call("missing_blobs", []), _PING_TIMEOUT)
        except TimeoutError:
            raise self._lost(f"it has not answered for {_PING_TIMEOUT} s") from None

    async def upload(self, files: dict[str, Path]) -> dict[str, Blob]:
        described = await tasks.in_thread(lambda: {name: blobs.describe_cached(path) for name, path in files.items()})
        await self.send({blob: files[name] for name, blob in described.items()})
        return described

    async def send(self, contents: Mapping[Blob, Content]) -> None:
        """Send the blobs that the node lacks, each only once."""
        with self._chunks.in_use():
            for blob in await self.call("missing_blobs", list(contents)):
                async with self._upload_locks[blob]:
                    offset = 0 if await self.call("missing_blobs", [blob]) else None
                    while offset is not None:
                        blocks, offset = await tasks.in_thread(self._chunks.get, blob, contents[blob], offset)
                        await self.call("write_blob", blob, blocks, offset is None)
                self._upload_locks.pop(blob, None)

    async def download(self, blob: Blob, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        offset: int | None = 0
        while offset is not None:
            blocks, offset = await self.call("read_blob", blob, offset)
            await tasks.in_thread(blobs.write_chunk, path, blocks)
        await tasks.in_thread(blobs.finish, path, blob)
