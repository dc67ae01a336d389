"""Carries out a build. Commands run in a sandbox, which gives back what they changed as a layer.

Two things are cached: each command's layer, and each stage's disk.
"""

import dataclasses
import os
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Literal

from fumehood._util import progress, tasks
from fumehood.agent_client.messages import Command
from fumehood.backends import selection
from fumehood.backends.context import Context
from fumehood.config import SandboxOptions
from fumehood.images import gc, image, importing
from fumehood.images.configuration import Configuration
from fumehood.images.files import disks, layers
from fumehood.images.files.tree import Content, Tree
from fumehood.images.gc import BUILDS, LAYERS
from fumehood.images.image import StoredImage
from fumehood.images.plans import copying, recipe, sources
from fumehood.images.plans.sources import Source
from fumehood.images.plans.stages import Copy, MakeDirectory, Run, Stage, Step, digest, stages_read_by
from fumehood.images.plans.syntax import prefix_errors
from fumehood.model import text
from fumehood.model.errors import BuildFailed, LimitExceeded
from fumehood.model.image_spec import Dockerfile, Image
from fumehood.model.policy import Network
from fumehood.sandbox import audit_events
from fumehood.sandbox.build.output import Output, transcript
from fumehood.sandbox.build.step_mounts import StepMounts
from fumehood.sandbox.fs import archives
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.storage.store import Entry, Record, remove_tree

_LAYER = "layer.tar"
_MAX_PROCESSES = 4096
_MAX_CPUS = 32
_SPOOL_FACTOR = 4


async def build(
    context: Context, options: SandboxOptions, spec: Image, *, cache: bool = True, source: Source | None = None
) -> StoredImage:
    """Build an image. Without `cache`, every step runs again. An uploaded `source` takes the place of its base."""
    network = spec._network or Network(context.host.build_allow)
    if isinstance(spec._base, Dockerfile):
        source = await tasks.in_thread(sources.on_host, spec._base, spec._secrets, context.host.max_image_bytes)
    with context.store.explaining_errors():
        stage = await recipe.plan(context.store, spec, source, context.host, network)
    return await build_stage(context, options, stage, network, cache=cache, secrets=source.secrets if source else None)


async def build_stage(
    context: Context,
    options: SandboxOptions,
    stage: Stage,
    network: Network | None,
    *,
    cache: bool,
    secrets: Mapping[str, bytes] | None = None,
) -> StoredImage:
    with context.store.explaining_errors():
        options = step_options(context, options, network or Network(context.host.build_allow))
        files = await _Builder(context, options, cache, StepMounts(context, cache, secrets or {})).files_of(stage)
        record = stage.configuration.to_record(files.disk_id, files.digests, files.mains)
    return image.from_record(f"build-{record['id'][:12]}", files.disk, record)


def step_options(context: Context, options: SandboxOptions, network: Network | None = None) -> SandboxOptions:
    """Return the options for a build's sandbox. Of the call's own, only the backend and the isolation are kept."""
    # A tenant is charged for one CPU, and every node of a cluster has one.
    cpus = 1 if context.store.is_untrusted or context.placer else min(len(os.sched_getaffinity(0)), _MAX_CPUS)
    host, step = context.host, SandboxOptions(cpus=cpus, max_processes=_MAX_PROCESSES, cold=True, network=network)
    # On `process`, root can neither install a package nor give a file an owner.
    if options.backend != "process" and "live" in selection.named(options.backend)[0].features:
        step = step.replace(backend=options.backend, isolation=options.isolation)
    return step.replace(memory_mib=host.build_memory_mib, disk_mib=host.build_disk_mib)


@dataclasses.dataclass
class _Builder:
    context: Context
    options: SandboxOptions
    cache: bool
    mounts: StepMounts
    _made: set[str] = dataclasses.field(default_factory=set)

    async def files_of(self, stage: Stage) -> StoredImage:
        """Build a stage's files, without its configuration."""
        if stage.base and not stage.steps:
            return dataclasses.replace(stage.base, oci=Configuration().to_oci())

        store = self.context.store

        async def make(directory: Path) -> Record:
            await tasks.in_thread(gc.sweep, store)
            for step in stage.steps:  # These come first, so that a build has one sandbox and one stage open at a time.
                with prefix_errors(step.title):
                    for source in stages_read_by(step):
                        await self.files_of(source)
            async with AsyncExitStack() as stack:
                work = _StageBuild(self, stage.base, directory / "work", stack)
                for step, following in zip(stage.steps, [*stage.steps[1:], None], strict=False):
                    with prefix_errors(step.title):
                        await work.apply(step, following)
                tree = await work.finished()
                return await importing.pack(
                    tree, Configuration(workdir=stage.configuration.workdir), "the image", directory
                )

        key = await tasks.in_thread(lambda: stage.key)
        entry = await (store.ensure if self.cache or key in self._made else store.put)(BUILDS, key, make)
        self._made.add(key)
        gc.touch(entry)
        return image.of(entry)


class _StageBuild:
    """The build of one stage. Consecutive commands share a sandbox."""

    def __init__(self, builder: _Builder, base: StoredImage | None, path: Path, stack: AsyncExitStack) -> None:
        self._builder, self._path = builder, path
        self._store, self._host = builder.context.store, builder.context.host
        path.mkdir()
        stack.push_async_callback(tasks.in_thread, remove_tree, path)
        self._machine = stack.push_async_exit(AsyncExitStack())
        self._controller: LocalController | None = None
        self._tree, self._spool = Tree(self._host.max_image_bytes), path / "spool"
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
        await self._invalidate_sandbox()
        return await self._files()

    async def _invalidate_sandbox(self) -> None:
        self._packed = self._controller = None
        await self._machine.aclose()

    async def apply(self, step: Step, following: Step | None) -> None:
        self._history = digest(self._history, step.key)
        for source in stages_read_by(step):
            self._history = digest(self._history, (await self._builder.files_of(source)).disk_id)
        if isinstance(step, Run):
            await self._run(step)
        elif isinstance(step, Copy):
            await self._copy(step)
        elif await tasks.in_thread(copying.make_directory, await self._files(), step) and not _is_made_by(
            following, step
        ):
            await self._invalidate_sandbox()
        # An archive can unpack far more than it leaves in the tree, and a Dockerfile can add it many times.
        most = _SPOOL_FACTOR * self._host.max_image_bytes
        if self._store.is_untrusted and self._spool.exists() and self._spool.stat().st_size > most:
            raise LimitExceeded(f"the steps have read more than {text.format_size(most)}", "Add fewer archives.")

    async def _files_of(self, stage: Stage) -> Tree:
        files = await self._builder.files_of(stage)
        if files.disk_id not in self._sources:
            # All that a tenant's stage reads shares one limit, since the server holds it in memory.
            last = next(reversed(self._sources.values()), None) if self._store.is_untrusted else None
            self._sources[files.disk_id] = last.remainder() if last else Tree(self._host.max_image_bytes)
            await self._read(self._sources[files.disk_id], files)
        return self._sources[files.disk_id]

    async def _copy(self, step: Copy) -> None:
        await self._invalidate_sandbox()
        source = await self._files_of(step.source) if isinstance(step.source, Stage) else step.source
        tree = await self._files()
        await progress.working(step.title, lambda gauge: copying.apply(tree, step, source, self._spool, gauge))

    async def _run(self, step: Run) -> None:
        has_run, mounts = False, self._builder.mounts

        async def run(directory: Path) -> Record:
            nonlocal has_run
            variables = mounts.variables(step)
            self._controller = self._controller or await self._machine.enter_async_context(self._sandbox())
            async with self._controller.use() as guest:
                async with mounts.mounted(guest, step, self._files_of, self._path / "mounted"):
                    await _execute(guest, step, self._controller, variables, mounts.secrets.values())
                await export(guest, "changes", directory / _LAYER, self._host.max_image_bytes)
            has_run, self._packed = True, None
            return {}

        layer = await (self._store.ensure if self._builder.cache else self._store.put)(LAYERS, self._history, run)
        gc.touch(layer)
        self._history = layer.id
        if not has_run:
            await self._invalidate_sandbox()
        await self._apply_layer(layer)

    async def _apply_layer(self, layer: Entry) -> None:
        tree, content = await self._files(), Content(layer.path / _LAYER, 0, layer.record["sizes"][_LAYER])
        await tasks.in_thread(layers.add, tree, content.chunks(), self._spool, "what it changed")

    @asynccontextmanager
    async def _sandbox(self) -> AsyncIterator[LocalController]:
        async with AsyncExitStack() as stack:
            if not (root := self._packed):
                (packed := self._path / "packed").mkdir()
                stack.push_async_callback(tasks.in_thread, remove_tree, packed)
                record = await importing.pack(await self._files(), Configuration(), "the steps so far", packed)
                root = image.from_record("the steps so far", packed / image.DISK, record)
                stack.push_async_callback(tasks.in_thread, gc.forget_tree, self._store, root.disk_id)
            root = dataclasses.replace(root, oci=Configuration().to_oci())  # So that it starts no service.
            controller = LocalController(Plan.choose(self._builder.context, self._builder.options, image=root))
            # `session` would replace a step's error, and lose the title in it.
            stack.push_async_callback(controller.close)
            await controller.start()
            async with controller.use() as guest:
                await export(guest, "changes", Path(os.devnull), self._host.max_image_bytes)
            yield controller


def _is_made_by(following: Step | None, step: MakeDirectory) -> bool:
    """Return whether the next command runs in this directory. The agent then makes it, and no new disk is needed."""
    return isinstance(following, Run) and (following.cwd, following.user) == (step.path, step.owner)


async def _execute(
    guest: Guest, step: Run, controller: LocalController, secret_env: dict[str, str], secrets: Iterable[bytes]
) -> None:
    options, timeout = controller.options, controller.context.host.build_timeout
    fields = audit_events.sandbox_fields(guest.backend, options, controller.id, guest.image.name) | {"timeout": timeout}
    fields |= audit_events.command_fields(step.argv, None, step.env, step.user, step.cwd)
    user = "0" if step.user == "root" else step.user
    command = Command(argv=step.argv, env=step.env | guest.network_env | secret_env, user=user, cwd=step.cwd)
    logged = controller.egress.log.count if controller.egress else 0
    with (
        progress.step(step.title) as detail,
        audit_events.ProgramAudit(guest.audit_log, fields, options.network) as audit,
    ):
        output = await tasks.in_thread(Output, secrets, detail, transcript.get())
        audit.set_exit(ending := await guest.agent.run(command, sink=output.add, timeout=timeout))
        output.end()
        if not ending.status:
            return
        cause, hint = f"it exited with {ending.status}", "Fix that step. Those before it are cached."
        refused = [each for each in await controller.connections(logged) if each.reason]
        if ending.timed_out:
            cause, hint = f"it was still running after {timeout:g} s", "Raise build_timeout."
        elif ending.out_of_memory:
            cause, hint = f"it ran out of memory at {options.memory_mib} MiB", "Raise build_memory_mib."
        elif "No space left on device" in str(output.tail):
            hint = "Raise build_disk_mib, or free some space on the host."
        elif refused:
            from fumehood.network.log import describe

            hint = f"The gateway says: {describe(refused[-1])}. A build may reach what build_allow names."
        raise BuildFailed(f"{cause}{output.tail}", hint)


async def export(guest: Guest, what: Literal["changes", "disk"], path: Path, max_bytes: int) -> None:
    """Save a tar file of what the guest has changed in its image, or of the disk that is attached to it."""
    too_large = LimitExceeded(f"the files come to more than {text.format_size(max_bytes)}", "Raise max_image_bytes.")
    with archives.writing(path, max_bytes, too_large) as sink:
        await guest.agent.files().export(what, sink, max_bytes)
