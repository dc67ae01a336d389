"""Bind mounts. No sandbox sees the host's files: a read-only mount is a copy, and a writable one a synced workspace."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from pathlib import Path

from fumehood._util import progress, tasks
from fumehood.agent_client.messages import Exit
from fumehood.model.errors import AccessDenied, Conflict, FumehoodError, InvalidInput
from fumehood.model.values import Mount
from fumehood.sandbox.fs import trees
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.workspace.baseline import Baseline
from fumehood.sandbox.workspace.sync import saved_baseline
from fumehood.sandbox.workspace.sync.synchronizer import Synchronizer
from fumehood.server.docker.container import MountPoint
from fumehood.server.docker.errors import refused


def resolve(mount: MountPoint, roots: Sequence[Path], home: Path) -> Path:
    """Return a bind mount's source with no links in it, if the operator allows it."""
    source, allowed = Path(os.path.realpath(mount.source)), [Path(os.path.realpath(each)) for each in roots]
    if source.name == "docker.sock":
        hint = "A container cannot reach the server. For testcontainers, set TESTCONTAINERS_RYUK_DISABLED=true."
        raise refused(f"a bind mount of {mount.source}", hint)
    if not any(map(source.is_relative_to, allowed)):
        listed = f"The operator allows {', '.join(map(str, roots))}." if roots else "The operator allows none."
        hint = f"{listed} Use a volume or `docker cp`, or have it added to docker_bind_roots."
        raise AccessDenied(f"a bind mount of {mount.source!r:.200} is not allowed", hint)
    if source.is_relative_to(home := Path(os.path.realpath(home))) or home.is_relative_to(source):
        raise AccessDenied(f"{mount.source} overlaps the server's own store", "Mount a directory beside it.")
    if source.exists() and not source.is_dir() and not (source.is_file() and mount.read_only):
        raise refused(f"a bind mount of {mount.source}", "Mount a directory, or a regular file that is read-only.")
    return source


def check_apart(source: Path, others: Iterable[Path]) -> None:
    """Check a writable source against the others. A container could replace a directory below its own with a link."""
    for other in others:
        outer, inner = sorted((source, other), key=lambda path: len(path.parts))
        if inner != outer and inner.is_relative_to(outer):
            hint = "Mount the same directory in both places, or make one of them read-only."
            raise Conflict(f"the bind mount {inner} is inside {outer}, and both are writable", hint)


def check_no_links(source: Path, target: str, inside: Iterable[str]) -> None:
    """Check the targets of the mounts inside a writable one, whose files must not go to wherever a link leads."""
    for each in inside:
        if os.path.realpath(path := source / os.path.relpath(each, target)) != str(path):
            raise refused(f"a mount at {each}, since {path} is or is below a link", "Mount it where the link leads.")


def warnings_for(sources: dict[str, Path], mounts: Iterable[MountPoint]) -> list[str]:
    writable = (each.target for each in mounts if each.type == "bind" and not each.read_only)
    repositories = (target for target in writable if os.path.lexists(sources[target] / ".git"))
    return [
        f"Changes to {target}/.git stay in the container, since git runs what it finds there."
        for target in repositories
    ]


def create_source(source: Path, *, must_exist: bool) -> None:
    if not source.exists():
        if must_exist:
            raise InvalidInput(f"bind source path does not exist: {source}")
        with trees.explaining_errors(source):
            source.mkdir(parents=True)


async def copy_in(guest: Guest, user: str | None, source: Path, target: str) -> None:
    """Put a read-only copy of the host's file or directory at `target`."""
    await _prepare_target(guest, user, source, target, ())
    if source.is_file():
        await trees.upload(guest.agent.files(), source, await tasks.in_thread(trees.scan_host, source), target)
        await guest.files(user, "/").take(target)
    else:
        await trees.upload(guest.files(user, "/"), source, await tasks.in_thread(trees.scan_host, source), target)
    await guest.agent.files().mount({}, [target], [])


async def _prepare_target(guest: Guest, user: str | None, source: Path, target: str, inside: Iterable[str]) -> None:
    """Remove what the image has there, which a real mount would hide."""
    if source.is_dir():
        await guest.agent.files().empty([target], inside)
        await guest.agent.files().mkdir(target)
        await guest.files(user, "/").take(target)


class SyncedBind:
    """One writable bind mount. It stands in for the sandbox's controller, which has only one workspace."""

    is_attached = False  # Its baseline is saved, so the next server can go on with it.

    def __init__(self, controller: Controller, source: Path, target: str, other_targets: Iterable[str]) -> None:
        self._controller, self.source, self._target = controller, source, target
        self.id, self.home = controller.id, controller.home
        others = tuple(Mount("", each) for each in other_targets)
        self.options = controller.options.replace(workspace=source, sync=True, mounts=others)
        self._baseline = Baseline(self.options, has_ignore_files=False)
        self._synchronizer: Synchronizer | None = None
        self._syncing: asyncio.Task[None] | None = None

    @property
    def status(self) -> str:
        return self._controller.status

    def use(self) -> AbstractAsyncContextManager[Guest]:
        return self._controller.use()

    async def start(self, guest: Guest, *, is_resumed: bool) -> None:
        baseline = self._baseline
        if not (is_resumed and await tasks.in_thread(saved_baseline.load, self.home, self.id, baseline)):
            if not is_resumed:
                inside = [each.target for each in self.options.mounts]
                await _prepare_target(guest, self.options.user, baseline.source, self._target, inside)
                await guest.agent.files().pin(self._target)  # Moving it would look like deleting all the host's files.
            await baseline.copy_in(guest.files(self.options.user, "/"), self._target)
        self._synchronizer = Synchronizer(self, baseline, host_wins=False)
        self._syncing = self._controller.background.start(self._synchronizer.run())
        await self._synchronizer.send(guest)

    def held(self) -> AbstractAsyncContextManager[object]:
        """Keep it from changing the host's files."""
        return self._synchronizer.held() if self._synchronizer else nullcontext()

    async def send(self, guest: Guest) -> None:
        if self._synchronizer:
            await self._synchronizer.send(guest)

    async def fetch(self, guest: Guest, ended: Exit | None = None) -> None:
        if self._synchronizer:
            await self._synchronizer.fetch(guest, ended)

    async def finish(self) -> str:
        """Sync a last time and stop. Return why some of the container's writes are not on the host, if any are not."""
        synchronizer, self._synchronizer = self._synchronizer, None
        try:
            if synchronizer and self.status != "closed":
                async with self.use() as guest:
                    await synchronizer.finish(guest)
                    name = self._baseline.new_repository
                    if name and await guest.agent.files().probe(self._target, [name]):
                        raise FumehoodError(f"{name!r:.200} is not on the host, since no .git is ever written there")
        except FumehoodError as error:
            progress.log.warning("The bind mount %s of %s is not in sync: %s", self._target, self.id, error.cause)
            return f"the bind mount {self._target} is not in sync: {error.cause}"
        finally:
            if self._syncing:
                await tasks.end(self._syncing)
        return ""


class SyncedBinds(list[SyncedBind]):
    """The writable bind mounts of one sandbox."""

    @asynccontextmanager
    async def synced(self, controller: Controller) -> AsyncIterator[Guest]:
        """Yield the guest once it has the host's edits, and afterwards bring its own to the host."""
        async with controller.use() as guest:
            await self.send(guest)
            yield guest
            await self.fetch(guest)

    async def send(self, guest: Guest) -> None:
        for each in self:
            await each.send(guest)

    async def fetch(self, guest: Guest) -> None:
        for each in self:
            await each.fetch(guest)

    async def finish(self) -> str:
        errors = [await each.finish() for each in self]
        self.clear()
        return "; ".join(filter(None, errors))
