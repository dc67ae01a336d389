"""The mounts of a `RUN` step. Each one's files are copied into the sandbox, to a place that no layer includes."""

import dataclasses
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from fumehood._util import progress
from fumehood.agent_client.files import FileClient
from fumehood.backends.context import Context
from fumehood.images.files import archives
from fumehood.images.files.tree import CHUNK_SIZE, Node, Tree, directory, regular_file, walk
from fumehood.images.plans import copying
from fumehood.images.plans.stages import Mount, Run, Stage, digest
from fumehood.images.plans.syntax import prefix_errors
from fumehood.model import text
from fumehood.model.errors import BuildFailed, FumehoodError, InvalidInput
from fumehood.sandbox.build import cache_mounts
from fumehood.sandbox.guest import Guest

ReadStage = Callable[[Stage], Awaitable[Tree]]

_MAX_VARIABLE = 128 << 10


@dataclasses.dataclass
class StepMounts:
    """Mounts for all the steps of one build. Without `keeps_caches`, each cache starts the build empty."""

    context: Context
    keeps_caches: bool
    secrets: Mapping[str, bytes] = dataclasses.field(repr=False)
    _saved: set[str] = dataclasses.field(default_factory=set)

    def variables(self, step: Run) -> dict[str, str]:
        """Return the secrets that the step takes as variables, or raise an error if it lacks one that it needs."""
        found = {}
        for each in (each for each in step.mounts if each.kind == "secret"):
            name = text.printable(each.id[:80])
            if (value := self.secrets.get(each.id)) is None and each.is_required:
                hint = f"Give it with --secret id={name},src=FILE, or in `secrets` of Image.from_dockerfile."
                raise InvalidInput(f"the secret {name} is required", hint)
            if value is not None and each.variable:
                if b"\0" in value or len(value) + len(each.variable) + 2 > _MAX_VARIABLE:
                    raise InvalidInput(f"the secret {name} has a NUL, or is too long for a variable", "Use a target.")
                found[each.variable] = os.fsdecode(value)
        return found

    @asynccontextmanager
    async def mounted(self, guest: Guest, step: Run, read_stage: ReadStage, spool: Path) -> AsyncIterator[None]:
        """Mount them for the block. After an error the sandbox must be discarded, since it may still have them."""
        wanted = (each for each in step.mounts if each.target and (each.kind != "secret" or each.id in self.secrets))
        mounts = list(enumerate(sorted(wanted, key=lambda each: each.target)))  # A parent comes before its children.
        for number, mount in mounts:
            with prefix_errors(_where(mount)):
                # The agent makes the step's directory first, so that it is not removed as part of a mount point.
                files = guest.agent.files(guest.user(step.user), step.cwd) if number == 0 else guest.agent.files()
                await self._mount(files, number, mount, read_stage, spool)
        try:
            yield
        except BuildFailed:  # The next attempt need not download or compile everything again.
            if any(each.kind == "cache" for _, each in mounts):
                with suppress(FumehoodError):  # The step's own error says more.
                    await self._unmount(guest.agent.files(), mounts)
            raise
        await self._unmount(guest.agent.files(), mounts)

    async def _mount(self, files: FileClient, number: int, mount: Mount, read_stage: ReadStage, spool: Path) -> None:
        with ExitStack() as stack:
            stack.callback(spool.unlink, missing_ok=True)
            key = _cache_key(mount)
            may_be_stored = mount.kind == "cache" and (self.keeps_caches or key in self._saved)
            if may_be_stored and (stored := stack.enter_context(cache_mounts.opened(self.context.store, key))):
                archive: Iterator[bytes] = iter(lambda: stored.read(CHUNK_SIZE), b"")
            else:
                archive = archives.chunks(walk(await self._content(mount, read_stage, spool), ("top",)))
            memory = self.context.host.build_memory_mib << 20
            await files.mount_for_step(
                number,
                mount.target,
                archives.streamed(archive),
                read_only=mount.read_only,
                in_memory=mount.kind in ("secret", "tmpfs"),
                size=min(mount.size or memory, memory),
            )

    async def _content(self, mount: Mount, read_stage: ReadStage, spool: Path) -> Node:
        if isinstance(mount.source, Stage):
            return copying.find(await read_stage(mount.source), mount.path)
        if mount.source:
            top, title = copying.find(mount.source, mount.path), f"Reading the context for {_where(mount)}"
            [(_, top)] = await progress.working(
                title, lambda gauge: copying.unchanged_copy([("", top)], mount.content, spool, gauge, owner=(0, 0))
            )
            if not copying.names_in(mount.path):  # The context's own directory may be private to its owner.
                top.mode = directory().mode
            return top
        node = regular_file(self.secrets[mount.id]) if mount.kind == "secret" else directory()
        node.mode, node.mtime = node.mode & ~0o7777 | mount.mode, int(time.time())
        node.uid, node.gid = mount.owner
        return node

    async def _unmount(self, files: FileClient, mounts: list[tuple[int, Mount]]) -> None:
        for number, mount in reversed(mounts):
            with prefix_errors(_where(mount)):
                if mount.kind == "cache" and not mount.read_only:
                    most = self.context.host.max_build_cache_bytes
                    await cache_mounts.save(self.context.store, key := _cache_key(mount), files, mount.target, most)
                    self._saved.add(key)
                await files.unmount_for_step(number)


def _where(mount: Mount) -> str:
    return f"the mount at {text.printable(mount.target[:200])}"


def _cache_key(mount: Mount) -> str:
    """A cache that would start with other files or another owner is another cache."""
    return digest(mount.id, mount.owner, mount.mode, isinstance(mount.source, Stage) and mount.source.key, mount.path)
