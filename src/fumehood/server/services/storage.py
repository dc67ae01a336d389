"""A tenant's snapshots and volumes."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from fumehood._util import tasks
from fumehood.agent_client.files import FileClient
from fumehood.catalog.saved_data import SavedData
from fumehood.model.values import Snapshot, Volume, new_snapshot_name
from fumehood.sandbox.lifecycle import snapshots
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.schemas import MountIn
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Tenant


class StorageService:
    def __init__(self, planner: Planner, sandboxes: SandboxManager) -> None:
        self._planner, self._sandboxes = planner, sandboxes

    def saved(self, caller: Caller) -> SavedData:
        """Return the snapshots and volumes in the caller's part of the store, to list or remove them."""
        return SavedData(self._planner.context_of(caller).store)

    async def find_snapshot(self, caller: Caller, name: str) -> Snapshot:
        store = self._planner.context_of(caller).store
        return await tasks.in_thread(lambda: snapshots.describe(snapshots.find(store, name)))

    async def take_snapshot(
        self, caller: Caller, sandbox: SandboxRecord, name: str | None, *, with_memory: bool = True
    ) -> Snapshot:
        caller.require("run")
        name = new_snapshot_name(sandbox.id, name)
        return await (await sandbox.wake()).snapshot(name, with_memory=with_memory)

    def max_volume_bytes(self) -> int:
        return self._planner.defaults.disk_mib << 20

    @asynccontextmanager
    async def open_volume(self, caller: Caller, name: str, user: str, *, to_write: bool) -> AsyncIterator[FileClient]:
        """Yield a client for a volume's files, confined to that volume. Changes are saved when the block ends.

        A volume's links and owners mean something only in a guest. So this uses the sandbox that is writing it, or else
        starts a temporary one.
        """
        caller.require("run")
        async with self._sandboxes.lock(caller.tenant, "volume", name), AsyncExitStack() as stack:
            if writer := self._writer_of(caller.tenant, name):
                sandbox, root = writer
            else:
                mount = MountIn(volume=name, target=(root := "/volume"), read_only=not to_write)
                sandbox = await self._sandboxes.start_hidden(caller.tenant, {"mounts": [mount], "user": user})
                stack.push_async_callback(self._sandboxes.delete, sandbox, force=True)
            async with sandbox.use() as guest:
                yield guest.agent.files(user, root, is_confined=True)
            if to_write:
                await sandbox.controller.save_volumes()

    def _writer_of(self, tenant: Tenant, name: str) -> tuple[SandboxRecord, str] | None:
        for sandbox in self._sandboxes.of(tenant):
            for mount in sandbox.controller.options.mounts if sandbox.status == "running" else ():
                if mount.source == Volume(name) and not mount.read_only:
                    return sandbox, mount.target
        return None
