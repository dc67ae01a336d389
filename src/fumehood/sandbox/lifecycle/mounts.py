"""A sandbox's mounts.

Host directories come on a read-only disk. A volume is copied in as the sandbox starts and saved as it stops, so that it
is the same on every backend and no kernel has to trust a file system that another sandbox wrote.
"""

import os
from contextlib import AsyncExitStack
from pathlib import Path

from fumehood.config import Settings
from fumehood.images import mounts
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.model.values import Volume
from fumehood.sandbox.fs import archives
from fumehood.sandbox.fs.trees import Mover
from fumehood.sandbox.lifecycle import snapshots
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.storage.store import Record, Store

VOLUMES = "volumes"
_FILES = "files"


class Mounts:
    def __init__(self, settings: Settings, identity: str | None = None) -> None:
        self._settings, self._store = settings, Store.of(settings)
        self._directories = [(each.source, each.target) for each in settings.mounts if isinstance(each.source, Path)]
        self._volumes = [(each.source.name, each) for each in settings.mounts if isinstance(each.source, Volume)]
        self.writable = {name: each.target for name, each in self._volumes if not each.read_only}
        self.disk: mounts.MountDisk | None = None
        self._id = identity or os.urandom(8).hex()

    @property
    def record(self) -> Record:
        """What a snapshot has that is not its own."""
        sealed = [each.target for _, each in self._volumes if each.read_only]
        mounted = [*(target for _, target in self._directories), *sealed]
        return {"id": self._id, "mounted": mounted, "filled": [each.target for _, each in self._volumes]}

    async def prepare(self, lasting: AsyncExitStack, source: "Mounts | None") -> None:
        """A fork has its source's."""
        for name in self.writable:
            if not lasting.enter_context(self._store.claim(VOLUMES, name)):
                raise in_use(name)
        if source:
            self._id = source._id
        if self._directories:
            paths = [path for path, _ in self._directories]
            for missing in (path for path in paths if not path.is_dir()):
                raise NotFound(f"there is no directory {missing}", "Check the mount's source, which is on the host.")
            disk = source.disk if source and source.disk else await mounts.ensure(self._store, paths)
            # The store drops its copy when a directory changes, and a rollback will need this one.
            own = await lasting.enter_async_context(snapshots.temporary_directory(self._settings)) / "mounts"
            os.link(disk.path, own)
            self.disk = disk._replace(path=own)

    async def fit(self, guest: Guest, inherited: Record | None, *, has_memory: bool) -> None:
        """Take away what a snapshot had of another's, and put in this sandbox's own."""
        mover, root = Mover(guest, self._settings), {"user": "0", "cwd": "/"}
        is_mounted = bool(inherited and has_memory and inherited["id"] == self._id)
        loaded = [(name, each) for name, each in self._volumes if not (is_mounted and each.read_only)]
        emptied = [each.target for _, each in loaded]
        if inherited and not is_mounted:
            emptied += inherited["filled"]
            if inherited["mounted"] and has_memory:
                await mover.ask({"op": "unmount", "targets": inherited["mounted"], **root})
        if emptied:
            await mover.ask({"op": "empty", "paths": emptied, **root})
        for name, each in loaded:
            await mover.ask({"op": "mkdir", "path": each.target})
            if entry := self._find(name):
                await archives.send(mover, {"user": "0", "cwd": each.target, "confined": True}, entry / _FILES)
        if not is_mounted and self.record["mounted"]:
            targets = [target for _, target in self._directories]
            await mover.ask(
                {"op": "mount", "targets": targets, "sealed": self.record["mounted"][len(targets) :], **root}
            )

    def _find(self, name: str) -> Path | None:
        entry, path = self._store.find(VOLUMES, name), self._store.place(VOLUMES, name)
        if entry is None and path.exists():
            raise NotFound(f"the volume {name!r} has lost a file", f"Put back {path}, or remove it to start again.")
        return entry.path if entry else None

    async def save(self, guest: Guest, *, last: bool = False) -> None:
        """The `last` time, all that might still write is killed first."""
        for name, target in self.writable.items():

            async def build(directory: Path, target: str = target) -> Record:
                request = {"op": "get", "path": target, "whole": True, "kill_all": last}
                await archives.receive(Mover(guest, self._settings), request, directory / _FILES, guest.spec)
                return {}

            await self._store.put(VOLUMES, name, build)


def in_use(name: str) -> InvalidInput:
    return InvalidInput(f"the volume {name!r} is being written by a sandbox", "Close that one, or mount it read-only.")
