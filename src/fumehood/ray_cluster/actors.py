"""The caller's end of an actor, and what it has sent to that."""

import asyncio
import functools
import os
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from fumehood._util import tasks
from fumehood.backends.base import NodeLost
from fumehood.model.errors import FumehoodError
from fumehood.ray_cluster import blobs
from fumehood.ray_cluster.blobs import Blob
from fumehood.ray_cluster.messages import Offer
from fumehood.ray_cluster.placement_groups import Reserver

# Each machine has one call that waits for its output.
_CALLS_AT_ONCE = 100_000
# Ray would kill each sandbox's watchdog, whose work begins when the actor dies.
_AS_IT_IS = {"env_vars": {"RAY_kill_child_processes_on_worker_exit": "false"}}
_HEAD = {"node:__internal_head__": 0.001}
_SILENCE = 120  # Ray itself gives a silent node about a minute.
_RETRY_AFTER = 60


class Actor:
    def __init__(self, kind: type, name: str | None, **place: Any) -> None:
        """One with a `name` outlives this process, and is found again by that."""
        detached = (
            {"name": name, "namespace": "fumehood", "lifetime": "detached", "get_if_exists": True} if name else {}
        )
        options: dict[str, Any] = {"num_cpus": 0, "max_concurrency": _CALLS_AT_ONCE, **detached, **place}
        self.handle: Any = ray.remote(kind).options(**options).remote()
        self._why_lost: str | None = None

    @property
    def is_lost(self) -> bool:
        return self._why_lost is not None

    async def ask(self, name: str, *arguments: object) -> Any:
        if self._why_lost is not None:
            raise self._lost(self._why_lost)
        try:
            # Ray's client cannot take the cancelling of a future.
            pending = asyncio.wrap_future(self.handle.perform.remote(name, *arguments).future())
            pending.add_done_callback(lambda _: pending.cancelled() or pending.exception())
            answer = await asyncio.shield(pending)
        except RayTaskError as error:
            raise FumehoodError(f"a node failed: {error.cause!r}", "Ray's log of that node has more.") from None
        except (RayError, ConnectionError) as error:
            raise self._lost(str(error).strip().rpartition("\n")[2][:300]) from None
        if isinstance(answer, FumehoodError):
            raise answer
        return answer

    def _lost(self, why: str) -> NodeLost:
        self._why_lost = why
        return NodeLost(f"its node was lost: {why}", "Make another. `ray status` shows the cluster.")

    def end(self) -> None:
        ray.kill(self.handle)


class ReserverActor(Actor):
    def __init__(self, name: str | None) -> None:
        """It is detached even with no name, or else Ray would keep its groups until this process's whole job ended."""
        super().__init__(Reserver, name, resources=_HEAD, lifetime="detached")
        if not name:
            self._tether = self.handle.perform.remote("never_return")
            self.handle.perform.remote("end_with_the_owner_of", [self._tether])


class NodeActor(Actor):
    """`offers` is empty if fumehood does not work there at all, and `problem` then says why."""

    def __init__(self, kind: type, name: str | None, node: dict[str, Any]) -> None:
        self.id, self.resources = node["NodeID"], node["Resources"]
        strategy = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(self.id, soft=False)
        super().__init__(kind, name and f"{name}-{self.id}", scheduling_strategy=strategy, runtime_env=_AS_IT_IS)
        self.offers: dict[str, Offer | str] = {}
        self.problem, self._made_at = "", time.monotonic()
        self._sending: dict[Blob, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def survey(self) -> None:
        try:
            self.offers = await self.ask("survey")
        except FumehoodError as error:
            self.problem = error.cause

    @property
    def needs_replacing(self) -> bool:
        """Whether a new actor should be tried on this node."""
        return time.monotonic() - self._made_at > _RETRY_AFTER if self.problem else self.is_lost

    async def check(self) -> None:
        try:
            await asyncio.wait_for(self.ask("lacking", []), _SILENCE)
        except TimeoutError:
            raise self._lost(f"it has said nothing for {_SILENCE} s") from None

    async def upload(self, files: dict[str, Path]) -> dict[str, Blob]:
        """Send the files that the node lacks, each only once."""
        described = await tasks.in_thread(lambda: {name: _described(path) for name, path in files.items()})
        paths = {blob: files[name] for name, blob in described.items()}
        for blob in await self.ask("lacking", list(paths)):
            async with self._sending[blob]:
                start = 0 if await self.ask("lacking", [blob]) else None
                while start is not None:
                    blocks, start = await tasks.in_thread(blobs.piece, paths[blob], start)
                    await self.ask("receive", blob, blocks, start is None)
            self._sending.pop(blob, None)
        return described

    async def fetch(self, blob: Blob, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        start: int | None = 0
        while start is not None:
            blocks, start = await self.ask("send", blob, start)
            await tasks.in_thread(blobs.add, path, blocks)
        await tasks.in_thread(blobs.finish, path, blob)


class _Version:
    """A file as it is now, under whichever of its names."""

    def __init__(self, path: Path) -> None:
        self.path, status = path, os.stat(path)
        self._key = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Version) and self._key == other._key


@functools.lru_cache(4096)
def _hashed(version: _Version) -> Blob:
    return blobs.describe(version.path)


def _described(path: Path) -> Blob:
    return _hashed(_Version(path))
