"""Carrying out a build. Commands run in a sandbox, which gives back what they changed as a layer.

Two things are cached: each command's layer, and each stage's disk.
"""

import dataclasses
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from fumehood import backends
from fumehood._util import progress, tasks
from fumehood.agent_client import jobs
from fumehood.config import Settings, is_a_tenants
from fumehood.config.options import Options
from fumehood.images import gc, image, importing
from fumehood.images.configuration import Configuration
from fumehood.images.files import disks, layers
from fumehood.images.files.tree import Content, Tree
from fumehood.images.gc import BUILDS, LAYERS
from fumehood.images.image import StoredImage
from fumehood.images.plans import copying, recipe
from fumehood.images.plans.stages import Copy, MakeDirectory, Run, Stage, Step, digest
from fumehood.images.plans.syntax import blaming
from fumehood.model import text
from fumehood.model.errors import BuildFailed, LimitExceeded
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network
from fumehood.sandbox import audit_events
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.storage.store import Entry, Record, Store, remove_tree
from fumehood.wire.frames import Kind

_LAYER = "layer.tar"
_MAX_PROCESSES = 4096
_MAX_CPUS = 32


async def build(store: Store, what: Image, settings: Settings, *, cache: bool = True) -> StoredImage:
    """Without `cache`, every step runs again."""
    with store.explaining_errors():
        stage = await recipe.plan(store, what, settings)
    return await build_stage(store, stage, what._network, settings, cache=cache)


async def build_stage(
    store: Store, stage: Stage, network: Network | None, settings: Settings, *, cache: bool
) -> StoredImage:
    with store.explaining_errors():
        network = network or Network(settings.build_allow)
        files = await _Builder(store, for_steps(settings, network), cache).files_of(stage)
        record = image.record_of(stage.configuration, files.disk_id, files.digests, files.mains)
    return image.from_record(f"build-{record['id'][:12]}", files.disk, record)


def for_steps(settings: Settings, network: Network | None) -> Settings:
    """Of a call's options, only its backend and isolation. Nothing else of the call's gets into an image."""
    own = {each.name: getattr(Options(), each.name) for each in dataclasses.fields(Options)}
    # On `process`, root can neither install a package nor give a file an owner.
    if settings.backend != "process" and "live" in backends.named(settings.backend)[0].features:
        own |= {"backend": settings.backend, "isolation": settings.isolation}
    own |= {"cpus": min(len(os.sched_getaffinity(0)), _MAX_CPUS), "max_processes": _MAX_PROCESSES}
    own |= {"cpus": 1} if is_a_tenants(settings) or settings.placer else {}  # What is charged, and what any node has.
    own |= {"memory_mib": settings.build_memory_mib, "disk_mib": settings.build_disk_mib}
    own |= {"cold": True, "network": network, "asked": frozenset(), "passed": frozenset()}
    return dataclasses.replace(settings, **own)


@dataclasses.dataclass
class _Builder:
    store: Store
    settings: Settings
    cache: bool
    _made: set[str] = dataclasses.field(default_factory=set)

    async def files_of(self, stage: Stage) -> StoredImage:
        """With no configuration."""
        if stage.base and not stage.steps:
            return dataclasses.replace(stage.base, oci=Configuration().to_oci())

        async def make(directory: Path) -> Record:
            await tasks.in_thread(gc.sweep, self.store)
            async with AsyncExitStack() as stack:
                work = _Work(self, stage.base, directory / "work", stack)
                for step, following in zip(stage.steps, [*stage.steps[1:], None], strict=False):
                    with blaming(step.title):
                        await work.take(step, following)
                tree = await work.finished()
                return await importing.pack(
                    tree, Configuration(workdir=stage.configuration.workdir), "the image", directory
                )

        key = stage.key
        entry = await (self.store.ensure if self.cache or key in self._made else self.store.put)(BUILDS, key, make)
        self._made.add(key)
        gc.touch(entry)
        return image.of(entry)


class _Work:
    """One stage under way. Commands that follow one another share a sandbox."""

    def __init__(self, builder: _Builder, base: StoredImage | None, path: Path, stack: AsyncExitStack) -> None:
        self._builder, self._path = builder, path
        self._store, self._settings = builder.store, builder.settings
        path.mkdir()
        stack.callback(remove_tree, path)
        self._machine = stack.push_async_exit(AsyncExitStack())
        self._controller: LocalController | None = None
        self._tree, self._spool = Tree(self._settings.max_image_bytes), path / "spool"
        self._sources: dict[str, Tree] = {}
        self._unread = base  # Read only once the tree is needed, so that a first command that fails does so soon.
        self._packed = base  # A disk that has the same files as the tree, if there is one.
        self._history = base.disk_id if base else ""  # It changes with anything that has gone into the tree.

    async def _files(self) -> Tree:
        if base := self._unread:
            self._unread = None
            await self._read(self._tree, base)
        return self._tree

    async def _read(self, tree: Tree, source: StoredImage) -> None:
        await progress.working(f"Reading {source.name}", lambda gauge: disks.add(tree, source.disk, self._spool, gauge))

    async def finished(self) -> Tree:
        await self._changed_outside()
        return await self._files()

    async def _changed_outside(self) -> None:
        self._packed = self._controller = None
        await self._machine.aclose()

    async def take(self, step: Step, following: Step | None) -> None:
        self._history = digest(self._history, step.key)
        if isinstance(step, Run):
            await self._run(step)
        elif isinstance(step, Copy):
            await self._copy(step)
        elif copying.make_directory(await self._files(), step) and not _makes_it_too(following, step):
            await self._changed_outside()

    async def _copy(self, step: Copy) -> None:
        await self._changed_outside()
        if isinstance(source := step.source, Stage):
            files = await self._builder.files_of(source)
            self._history = digest(self._history, files.disk_id)
            if files.disk_id not in self._sources:
                self._sources[files.disk_id] = Tree(self._settings.max_image_bytes)
                await self._read(self._sources[files.disk_id], files)
            source = self._sources[files.disk_id]
        tree = await self._files()
        await progress.working(step.title, lambda gauge: copying.apply(tree, step, source, self._spool, gauge))

    async def _run(self, step: Run) -> None:
        has_run = False

        async def run(directory: Path) -> Record:
            nonlocal has_run
            self._controller = self._controller or await self._machine.enter_async_context(self._sandbox())
            async with self._controller.use() as guest:
                await _execute(guest, step, self._controller)
                await receive(guest, "changes", directory / _LAYER, self._settings)
            has_run, self._packed = True, None
            return {}

        layer = await (self._store.ensure if self._builder.cache else self._store.put)(LAYERS, self._history, run)
        gc.touch(layer)
        self._history = layer.id
        if not has_run:
            await self._changed_outside()
        await self._lay(layer)

    async def _lay(self, layer: Entry) -> None:
        tree, content = await self._files(), Content(layer.path / _LAYER, 0, layer.record["sizes"][_LAYER])
        await tasks.in_thread(layers.add, tree, content.pieces(), self._spool, "what it changed")

    @asynccontextmanager
    async def _sandbox(self) -> AsyncIterator[LocalController]:
        async with AsyncExitStack() as stack:
            if not (root := self._packed):
                (place := self._path / "packed").mkdir()
                stack.callback(remove_tree, place)
                record = await importing.pack(await self._files(), Configuration(), "the steps so far", place)
                root = image.from_record("the steps so far", place / image.DISK, record)
                stack.push_async_callback(tasks.in_thread, gc.forget_tree, self._store, root.disk_id)
            root = dataclasses.replace(root, oci=Configuration().to_oci())  # So that it starts no service.
            controller = LocalController(
                backends.choose(self._settings, frozenset({"commands", "live"})), self._settings, root
            )
            stack.push_async_callback(controller.close)
            await controller.start()
            async with controller.use() as guest:
                await receive(guest, "changes", Path(os.devnull), self._settings)
            yield controller


def _makes_it_too(following: Step | None, step: MakeDirectory) -> bool:
    """The agent makes a command's directory, so no new disk is needed for that."""
    return isinstance(following, Run) and (following.cwd, following.user) == (step.path, step.owner)


async def _execute(guest: Guest, step: Run, controller: LocalController) -> None:
    settings = controller.settings
    fields = audit_events.place(controller.choice, settings, controller.id, guest.image.name) | {
        "timeout": settings.build_timeout
    }
    fields |= audit_events.command(step.argv, None, step.env, step.user, step.cwd)
    request = {"op": "exec", "argv": step.argv, "user": "0" if step.user == "root" else step.user, "cwd": step.cwd}
    request["env"] = step.env | guest.variables  # type: ignore[assignment]
    logged = guest.egress.log.count if guest.egress else 0
    with (
        progress.step(step.title) as detail,
        audit_events.Recording(settings, fields if settings.audit else None) as record,
    ):
        tail = jobs.Tail(detail)
        ending = await jobs.perform(guest.connection, request, sink=tail.add, timeout=settings.build_timeout)
        record.ended_with(ending.status, timed_out=ending.timed_out, out_of_memory=ending.out_of_memory)
        if not ending.status:
            return
        cause, hint = f"it exited with {ending.status}", "Mend that step. Those before it are cached."
        refused = [each for each in await guest.egress.connections(logged) if each.reason] if guest.egress else []
        if ending.timed_out:
            cause, hint = f"it was still running after {settings.build_timeout:g} s", "Raise build_timeout."
        elif ending.out_of_memory:
            cause, hint = f"it ran out of memory at {settings.memory_mib} MiB", "Raise build_memory_mib."
        elif "No space left on device" in str(tail):
            hint = "Raise build_disk_mib, or free some space on the host."
        elif refused:
            from fumehood.network.log import describe

            hint = f"The gateway says: {describe(refused[-1])}. A build may reach what build_allow names."
        raise BuildFailed(f"{cause}{tail}", hint)


async def receive(guest: Guest, operation: str, path: Path, settings: Settings) -> None:
    """A tar file from `guest/layers.py`."""
    most = settings.max_image_bytes
    with path.open("wb") as file:

        def write(kind: int, data: bytes) -> None:
            if kind == Kind.DATA and file.write(data) and file.tell() > most:
                raise LimitExceeded(f"the files come to more than {text.format_size(most)}", "Raise max_image_bytes.")

        request = {"op": operation, "user": "0", "cwd": "/"}
        await jobs.transfer(guest.connection, request, sink=write, timeout=jobs.patience(most, 0))
