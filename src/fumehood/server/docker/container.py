"""A container: what is stored of it, and what the server holds while it exists."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from pydantic import BaseModel

from fumehood.model.encoding import Fields
from fumehood.server.docker.bodies import Config, HostConfig
from fumehood.server.docker.logs import Log
from fumehood.server.docker.streams import Streams
from fumehood.server.sandboxes.record import SandboxRecord

Condition = Literal["not-running", "next-exit", "removed"]


class MountPoint(BaseModel):
    """`source` is a volume's name or a host's path, and `options` are those of a tmpfs."""

    type: Literal["volume", "bind", "tmpfs"]
    source: str = ""
    target: str
    read_only: bool = False
    mode: str = ""
    no_copy: bool = False
    is_anonymous: bool = False  # Whether its volume was made for it, and so goes with `rm -v`.
    options: dict[str, str] = {}


class Health(BaseModel):
    status: Literal["starting", "healthy", "unhealthy"] = "starting"
    failing_streak: int = 0
    log: list[Fields] = []


class State(BaseModel):
    """Its times are in nanoseconds since the epoch."""

    status: Literal["created", "running", "restarting", "exited"] = "created"
    pid: int = 0
    exit_code: int = 0
    error: str = ""
    out_of_memory: bool = False
    started: int = 0
    finished: int = 0
    restart_count: int = 0
    is_stopped_by_user: bool = False
    has_booted: bool = False
    has_unsaved_files: bool = False  # Whether its sandbox has changes that the store lacks.
    health: Health | None = None
    ports: dict[str, list[tuple[str, int]]] = {}  # The host's addresses for each published port.


class StoredContainer(BaseModel):
    """The record in the database. A new field needs a default."""

    id: str
    name: str
    created: int
    image_id: str
    config: Config
    host_config: HostConfig
    mounts: list[MountPoint]
    networks: dict[str, list[str]]  # Its aliases in each, by the network's name.
    has_hostname: bool = False  # Whether the request chose one.
    state: State = State()


class Container:
    def __init__(self, stored: StoredContainer, log: Log) -> None:
        self.stored, self.log = stored, log
        self.id, self.config, self.state, self.mounts = stored.id, stored.config, stored.state, stored.mounts
        self.sandbox: SandboxRecord | None = None
        self.streams = Streams()  # Those of the process that runs now, or else of the next one.
        self.lock = asyncio.Lock()  # It is held to start or remove the container, and to use a stopped one's files.
        self.writing = asyncio.Lock()  # Its exit waits for an archive that is being unpacked, which is then synced too.
        self.saving: asyncio.Task[None] | None = None
        self.restarting: asyncio.Task[None] | None = None
        self.is_removed = False
        self.restarts_in_progress = 0  # Those that a client has asked for.
        self.files_are_free, self._file_users = asyncio.Event(), 0
        self.files_are_free.set()
        self._waiters: dict[asyncio.Future[int], Condition] = {}

    @property
    def short_id(self) -> str:
        """This is also the id of its sandbox."""
        return self.id[:12]

    @property
    def name(self) -> str:
        return self.stored.name

    @property
    def host_config(self) -> HostConfig:
        return self.stored.host_config

    @property
    def argv(self) -> list[str]:
        return [*(self.config.entrypoint or ()), *self.config.cmd]

    @property
    def is_running(self) -> bool:
        """Whether its process exists, even if it is paused."""
        return self.state.status == "running"

    @property
    def status(self) -> str:
        return "paused" if self.is_running and self.sandbox and self.sandbox.status == "paused" else self.state.status

    @property
    def volumes(self) -> set[str]:
        return {each.source for each in self.mounts if each.type == "volume"}

    @contextmanager
    def waiting(self, condition: Condition) -> Iterator[asyncio.Future[int]]:
        """Yield a future that gets the exit code once the condition holds."""
        waiter: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        if self.is_removed or (condition == "not-running" and self.state.status in ("created", "exited")):
            waiter.set_result(self.state.exit_code)
        self._waiters[waiter] = condition
        try:
            yield waiter
        finally:
            del self._waiters[waiter]

    def notify(self, *, even_if_not_removed: bool = False) -> None:
        """Tell the waiters that it has exited, or been removed."""
        for waiter, condition in self._waiters.items():
            if not waiter.done() and (condition != "removed" or self.is_removed or even_if_not_removed):
                waiter.set_result(self.state.exit_code)

    @contextmanager
    def using_files(self) -> Iterator[None]:
        """Keep its sandbox until the block ends, even if the container exits meanwhile."""
        self._file_users += 1
        self.files_are_free.clear()
        try:
            yield
        finally:
            self._file_users -= 1
            if not self._file_users:
                self.files_are_free.set()

    def end_streams(self) -> None:
        self.streams.end()
        self.streams = Streams()
        self.log.close()

    def set_exited(self, exit_code: int, error: str = "") -> None:
        state = self.state
        state.status, state.pid, state.ports = "exited", 0, {}
        state.exit_code, state.error, state.finished = exit_code, error, time.time_ns()
        if state.health:
            state.health.status = "unhealthy"
