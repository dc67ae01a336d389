"""A sandbox's mounts.

Host directories come on a read-only disk. A volume is copied in as the sandbox starts and saved as it stops, so that it
is the same on every backend and no kernel has to trust a file system that another sandbox wrote.
"""

import os
from contextlib import AsyncExitStack
from pathlib import Path

from fumehood.backends.host.resources import temporary_directory
from fumehood.config import SandboxOptions
from fumehood.images import mounts
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.model.values import Volume
from fumehood.sandbox.fs import archives
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.storage.store import Record, Store

VOLUMES = "volumes"
_FILES = "files"


class Mounts:
    def __init__(self, store: Store, options: SandboxOptions, id: str | None = None) -> None:
        self._store, self._user = store, options.user
        self._directories = {each.target: each.source for each in options.mounts if isinstance(each.source, Path)}
        self._volumes = {each.source.name: each for each in options.mounts if isinstance(each.source, Volume)}
        self._read_only = [each.target for each in self._volumes.values() if each.read_only]
        self.writable = {name: each.target for name, each in self._volumes.items() if not each.read_only}
        self.disk: mounts.MountDisk | None = None
        self._id = id or os.urandom(8).hex()

    @property
    def record(self) -> Record:
        """The paths that a sandbox with other mounts must clear when it starts from this one's snapshot."""
        filled = [each.target for each in self._volumes.values()]
        return {"id": self._id, "mounted": [*self._directories, *self._read_only], "filled": filled}

    async def prepare(self, stack: AsyncExitStack, source: "Mounts | None" = None) -> None:
        """Claim the writable volumes and pack the directories, until `stack` closes. A fork shares its `source`'s."""
        for name in self.writable:
            if not stack.enter_context(self._store.claim(VOLUMES, name)):
                raise in_use(name)
        if source:
            self._id = source._id
        if paths := list(self._directories.values()):
            for missing in (path for path in paths if not path.is_dir()):
                raise NotFound(f"there is no directory {missing}", "Check the mount's source, which is on the host.")
            disk = source.disk if source and source.disk else await mounts.ensure(self._store, paths)
            # The store drops its copy when a directory changes, and a rollback will need this one.
            link = await stack.enter_async_context(temporary_directory(self._store)) / "mounts"
            os.link(disk.path, link)
            self.disk = disk._replace(path=link)

    async def mount(self, guest: LocalGuest, inherited: Record | None, *, has_memory: bool) -> None:
        """Remove the mounts that a snapshot inherited from another sandbox, and add this sandbox's own."""
        root = guest.agent.files()
        is_mounted = bool(inherited and has_memory and inherited["id"] == self._id)
        loaded = {name: each.target for name, each in self._volumes.items() if not (is_mounted and each.read_only)}
        emptied = list(loaded.values())
        if inherited and not is_mounted:
            emptied += inherited["filled"]
            if inherited["mounted"] and has_memory:
                await root.unmount(inherited["mounted"])
        if emptied:
            await root.empty(emptied)
        for name, target in loaded.items():
            await guest.files(self._user).mkdir(target)
            if path := self._find(name):
                await archives.load(guest.agent.files(cwd=target, is_confined=True), path / _FILES)
        if not is_mounted and (self._directories or self._read_only):
            await root.mount(list(self._directories), self._read_only)

    def _find(self, name: str) -> Path | None:
        entry, path = self._store.find(VOLUMES, name), self._store.path_of(VOLUMES, name)
        if entry is None and path.exists():
            raise NotFound(f"the volume {name!r} has lost a file", f"Put back {path}, or remove it to start again.")
        return entry.path if entry else None

    async def save(self, guest: LocalGuest, *, is_last: bool = False) -> None:
        """Save the writable volumes. Before the last save, every process that might still write is killed."""
        files = guest.files(self._user)
        for name, target in self.writable.items():

            async def build(directory: Path, target: str = target) -> Record:
                await archives.save(files, target, directory / _FILES, guest.spec.disk_mib, kill=is_last)
                return {}

            await self._store.put(VOLUMES, name, build)


def in_use(name: str) -> InvalidInput:
    return InvalidInput(f"the volume {name!r} is being written by a sandbox", "Close that one, or mount it read-only.")
