"""A sandbox's mounts. Host directories come on a read-only disk, and a volume comes in one of three ways:

- `bind`: `gvisor` and `process` get the volume's directory itself.
- `fuse`: a VM's agent mounts a file system whose requests the host answers.
- `copy`: where neither can work, the files are copied in at the start and saved at the end. A crash loses the changes.
"""

import dataclasses
import os
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from fumehood._util import tasks
from fumehood.agent_client import volumes as volume_requests
from fumehood.backends.base import Bind, Spec, VolumeAccess
from fumehood.backends.host.resources import temporary_directory
from fumehood.images import mounts
from fumehood.model.checks import MAX_MOUNTS
from fumehood.model.errors import ErrorCode, InvalidInput, NotFound, QuotaExceeded, SandboxGone, code_of
from fumehood.model.values import Volume
from fumehood.sandbox.fs import archives
from fumehood.sandbox.lifecycle.attach import LocalGuest
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.volumes import bundles, space, stored
from fumehood.sandbox.volumes.file_server import FileServer
from fumehood.storage.store import TREE, Entry, Record


class Mounts:
    """A record of what is mounted goes with each guest, and into what is saved of it. `saved` is such a record."""

    def __init__(
        self, plan: Plan, background: tasks.BackgroundTasks, fail: Callable[[SandboxGone], None], id: str | None = None
    ) -> None:
        self._plan, self._store, self._background, self._fail = plan, plan.context.store, background, fail
        listed = plan.options.mounts
        self._directories = {each.target: each.source for each in listed if isinstance(each.source, Path)}
        self._volumes = {each.source.name: each for each in listed if isinstance(each.source, Volume)}
        self.writable = {name: each.target for name, each in self._volumes.items() if not each.read_only}
        self._disk: mounts.MountDisk | None = None
        self._entries: dict[str, Entry] = {}
        self._spaces: dict[str, space.Space] = {}
        self._id = id or os.urandom(8).hex()
        self._bound: LocalGuest | None = None

    async def prepare(self, stack: AsyncExitStack, source: "Mounts | None" = None) -> None:
        """Claim the writable volumes and pack the directories, until `stack` closes. A fork shares its `source`'s."""
        for name in self.writable:
            if not stack.enter_context(self._store.claim(stored.KIND, name)):
                raise stored.in_use(name)
        self._entries = {
            name: await stored.ensure(self._store, name, is_claimed=name in self.writable) for name in self._volumes
        }
        stack.push_async_callback(self._close)
        most = max(self._plan.context.host.max_volume_bytes, self._plan.options.disk_mib << 20)
        for name in self.writable:
            self._spaces[name] = space.Space(self._store, self._entries[name], most)
            await self._spaces[name].start()
        if source:
            self._id = source._id
        if paths := list(self._directories.values()):
            for missing in (path for path in paths if not path.is_dir()):
                raise NotFound(f"there is no directory {missing}", "Check the mount's source, which is on the host.")
            disk = source._disk if source and source._disk else await mounts.ensure(self._store, paths)
            # The store drops its copy when a directory changes, and a rollback will need this one.
            link = await stack.enter_async_context(temporary_directory(self._store)) / "mounts"
            os.link(disk.path, link)
            self._disk = disk._replace(path=link)

    async def _close(self) -> None:
        """Tidy the writable volumes, once the machine has gone."""
        while self._spaces:
            name, each = self._spaces.popitem()
            with suppress(OSError, RecursionError):
                await tasks.in_thread(stored.remove_unlinked, self._entries[name])
            with suppress(OSError):
                await each.close()

    def _access(self, spec: Spec, saved: Record | None) -> VolumeAccess:
        """`saved` is given if its memory is restored. The first release's agent knows only `copy`."""
        if saved and (saved["id"] == self._id or not saved.get("has_volumes")):
            access: VolumeAccess = saved.get("access", "copy") if saved.get("has_volumes") else "copy"
            return access
        return self._plan.backend.volume_access(self._plan.options.user or spec.image.user)

    def _slots(self, saved: Record | None) -> dict[str, int]:
        """Number the volumes. A restored process reopens its files by path, so no other volume may be there."""
        before = saved.get("slots", {}) if saved else {}
        usable = range(len(self._directories), MAX_MOUNTS)
        kept = {name: slot for name, slot in before.items() if name in self._volumes and slot in usable}
        free = iter(sorted(set(usable) - set(kept.values()), key=lambda slot: (slot in before.values(), slot)))
        return {name: kept[name] if name in kept else next(free) for name in self._volumes}

    def add_to(self, spec: Spec, saved: Record | None) -> Spec:
        slots = self._slots(saved) if self._volumes and self._access(spec, saved) == "bind" else {}
        binds = (Bind(slot, self._entries[name].path / TREE, name not in self.writable) for name, slot in slots.items())
        return dataclasses.replace(spec, mounts=self._disk, volumes=tuple(binds))

    async def mount(self, guest: LocalGuest, inherited: Record | None, *, has_memory: bool) -> None:
        """Remove the mounts that a snapshot inherited from another sandbox, and add this sandbox's own."""
        root, saved = guest.agent.files(), inherited if has_memory else None
        access, is_mounted = self._access(guest.spec, saved), bool(saved and saved["id"] == self._id)
        if inherited and not is_mounted:
            if inherited["mounted"] and has_memory:
                await root.unmount(inherited["mounted"])
            if inherited["filled"]:
                await root.empty(inherited["filled"])
        # A rollback leaves volumes as they are, so what the guest has of a writable one is out of date.
        pending = {name: each for name, each in self._volumes.items() if not (is_mounted and each.read_only)}
        if access == "fuse":
            try:
                for each in pending.values():
                    await root.mount_volume(each.target, read_only=each.read_only, replace=is_mounted)
            except InvalidInput as error:
                if code_of(error) is not ErrorCode.UNKNOWN_OPERATION:  # A custom kernel may lack FUSE.
                    raise
                access = "copy"
        for name, each in pending.items() if access == "copy" else ():
            await self._copy_in(guest, name, each.target)
        targets = [each.target for each in self._volumes.values()]
        read_only = [each.target for each in self._volumes.values() if each.read_only]
        bound, sealed = [*self._directories, *targets * (access == "bind")], read_only * (access == "copy")
        if not is_mounted and (bound or sealed):
            slots = [*range(len(self._directories)), *(each.slot for each in guest.spec.volumes)]
            await root.mount(dict(zip(bound, slots, strict=True)), sealed, list(self.writable.values()))
        record = {"id": self._id, "access": access, "has_volumes": not saved or bool(saved.get("has_volumes"))}
        record["slots"] = self._slots(saved)
        record["mounted"] = [*self._directories, *(read_only if access == "copy" else targets)]
        self.serve(guest, record | {"filled": targets * (access == "copy")})
        for name, target in self.writable.items() if access != "copy" else ():
            if stored.is_empty(self._entries[name]):
                await guest.files(self._plan.options.user).take(target)

    def serve(self, guest: LocalGuest, record: Record) -> None:
        """Do the host's part for the volumes that a guest has mounted, for as long as its session lasts."""
        guest.mounts, access = record, record.get("access", "copy")
        if self._volumes:
            guest.unenforced = self._plan.backend.unenforced_for_volumes(access, is_writable=bool(self.writable))
        for name, each in self._volumes.items() if access == "fuse" else ():
            self._background.start(self._serve_files(guest, name, each.target))
        if access == "bind":
            is_watching, self._bound = self._bound is not None, guest
            for name in () if is_watching else self.writable:
                self._background.start(self._watch_size(name))

    async def _serve_files(self, guest: LocalGuest, name: str, target: str) -> None:
        server = FileServer(self._entries[name].path, self._spaces.get(name))
        with suppress(SandboxGone):
            await volume_requests.serve(guest.connection, target, server.answer)

    async def _watch_size(self, name: str) -> None:
        def unlinked_bytes() -> int:
            if not (self._bound and (resources := self._bound.machine.resources).running):
                return 0
            # gVisor's own disk is such a file.
            return max(0, space.held_by(resources.pid, self._entries[name].path) - (self._bound.spec.disk_mib << 20))

        self._spaces[name].unlinked_bytes = unlinked_bytes
        self._fail(await self._spaces[name].watch())

    def are_copied(self, guest: LocalGuest | None) -> bool:
        return bool(self.writable and guest and guest.mounts.get("access", "copy") == "copy")

    async def _copy_in(self, guest: LocalGuest, name: str, target: str) -> None:
        await guest.agent.files().empty([target])
        await guest.files(self._plan.options.user).mkdir(target)
        if not stored.is_empty(entry := self._entries[name]):
            async with temporary_directory(self._store) as spool:
                await tasks.in_thread(bundles.pack, entry.path, spool / name, 2 * guest.spec.disk_mib << 20)
                await archives.load(guest.agent.files(cwd=target, is_confined=True), spool / name)

    async def save(self, guest: LocalGuest, *, is_last: bool = False) -> None:
        """Save the writable volumes if they are copies. Before the last save, whatever might still write is killed."""
        for name, target in self.writable.items() if self.are_copied(guest) else ():
            files, room = guest.files(self._plan.options.user), self._spaces[name]
            async with temporary_directory(self._store) as spool:
                await archives.save(files, target, spool / name, guest.spec.disk_mib, kill=is_last)
                await room.measure()
                if (spool / name).stat().st_size > room.used + max(0, room.room):
                    raise QuotaExceeded(room.exceeded().cause, "Remove a snapshot, a volume or an image.")
                await tasks.in_thread(stored.replace_files, self._entries[name], spool / name)
            await room.measure()
