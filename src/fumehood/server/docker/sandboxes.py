"""A container's sandbox, which exists only while the container runs or its files are in use.

In between, the store has the container's image and, as an OCI layer, its changes to that.
"""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

from fumehood._util import tasks
from fumehood.agent_client.files import once
from fumehood.backends.context import Context
from fumehood.backends.host.resources import temporary_directory
from fumehood.config import SandboxOptions
from fumehood.images import image
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, ErrorCode, InvalidInput, LimitExceeded, NotFound, code_of
from fumehood.model.values import Mount, Volume
from fumehood.sandbox.fs import archives
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.volumes import stored as stored_volumes
from fumehood.server.docker import binds, capabilities, commands, limits, mounts
from fumehood.server.docker.binds import SyncedBind, SyncedBinds
from fumehood.server.docker.container import Container, MountPoint
from fumehood.server.docker.container_table import ContainerTable
from fumehood.server.docker.errors import refused
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxMeta, SandboxRecord
from fumehood.server.schemas import MountIn
from fumehood.server.tenancy.tenants import Tenant
from fumehood.storage.store import Entry, Record, remove_tree

KIND, LAYER = "containers", "layer.tar"

_MAX_PROCESSES = 4096


class ContainerSandboxes:
    def __init__(self, tenant: Tenant, planner: Planner, manager: SandboxManager, containers: ContainerTable) -> None:
        self._tenant, self._planner, self._manager, self._containers = tenant, planner, manager, containers
        self._settings, self._store = planner.config.server, planner.store_of(tenant)
        self._binds: dict[Container, SyncedBinds] = {}
        self._binding = asyncio.Lock()

    async def keep_image(self, container_id: str, source: Entry) -> None:
        """Keep the image for a new container, whatever happens to its name later."""

        async def build(directory: Path) -> Record:
            try:
                os.link(source.path / image.DISK, directory / image.DISK)
            except FileNotFoundError:
                raise Conflict("the image was removed meanwhile", "Create the container again.") from None
            if not (current := self._store.find(image.KIND, source.path.name)) or current.id != source.id:
                raise Conflict("the image was replaced meanwhile", "Create the container again.")
            return _image_fields(source)

        await self._store.put(KIND, container_id, build)

    def entry(self, container: Container) -> Entry:
        if (sandbox := self.find(container)) and sandbox.is_set_aside and sandbox.gone:  # That has the latest files.
            raise Conflict(sandbox.gone.cause, sandbox.gone.hint)
        with self._store.explaining_errors():
            if entry := self._store.find(KIND, container.id):
                return entry
        raise NotFound(f"the files of the container {container.name} are no longer in the store", "Remove it.")

    def saved_bytes(self, container: Container) -> int:
        entry = self._store.find(KIND, container.id)
        return int(entry.record["sizes"].get(LAYER, 0)) if entry else 0

    async def remove_files(self, container_id: str) -> None:
        with self._store.explaining_errors():
            if entry := self._store.find(KIND, container_id):
                await tasks.in_thread(self._store.discard, entry)
            elif (path := self._store.path_of(KIND, container_id)).exists():
                await tasks.in_thread(remove_tree, path)

    def stored_ids(self) -> list[str]:
        with self._store.explaining_errors():
            return [each.path.name for each in self._store.entries(KIND)]

    def plan(self, container: Container, given: Fields, *, volumes_read_only: bool = False) -> Plan:
        """Plan its sandbox. `given` has further options, in the form that a request gives them."""
        volumes = [each for each in container.mounts if each.type == "volume"]
        given = given | limits.options_of(container.host_config) | {"env": commands.assigned(container.config.env)}
        given["mounts"] = [
            MountIn(volume=each.source, target=each.target, read_only=each.read_only or volumes_read_only)
            for each in volumes
        ]
        given |= {"user": container.config.user} if container.config.user else {}
        given |= {"hostname": container.config.hostname} if container.stored.has_hostname else {}
        options = self._with_defaults(self._planner.options(self._tenant, given), given)

        def choose(context: Context, options: SandboxOptions) -> Plan:
            plan = Plan.choose(context, options)
            capabilities.check_held(container.host_config.cap_add, plan.choice.declaration.isolation)
            return plan

        plan = self._planner.first_supported(self._planner.context(self._tenant), options, choose)
        if "cpus" not in given and "cpus" not in plan.choice.info.unenforced:
            cpus = min(self._settings.docker_cpus, len(os.sched_getaffinity(0)))
            plan = plan.replace(options=plan.options.replace(cpus=cpus))
        return plan

    def _with_defaults(self, options: SandboxOptions, given: Fields) -> SandboxOptions:
        disk_mib = self._settings.docker_disk_mib
        defaults = {"memory_mib": self._settings.docker_memory_mib, "max_processes": _MAX_PROCESSES}
        defaults["disk_mib"] = min(disk_mib, self._planner.max_disk_mib(self._tenant) or disk_mib)
        return options.replace(**{name: value for name, value in defaults.items() if name not in given})

    def bind_sources(self, container: Container) -> dict[str, Path]:
        """Return the source of each bind mount, by its target."""
        roots, home = self._settings.docker_bind_roots, self._store.home
        return {each.target: binds.resolve(each, roots, home) for each in container.mounts if each.type == "bind"}

    async def start(self, container: Container, plan: Plan, *, to_run: bool) -> SandboxRecord:
        """Start a sandbox with the container's files and mounts. One that is only for its files is hidden."""
        entry = self.entry(container)
        meta = SandboxMeta(labels={"docker.container": container.name}, durable=to_run, is_hidden=not to_run)
        if to_run and (earlier := self.find(container)):
            await self._manager.delete(earlier, force=True)
        async with AsyncExitStack() as undo:
            self.bind_sources(container)
            self._check_volumes_are_free(container, plan)
            if not container.state.has_booted:
                await self._populate_read_only(container, plan.replace(image=image.of(entry)))
            id = container.short_id if to_run else None
            sandbox = await self._manager.start(self._tenant, plan.replace(image=image.of(entry)), meta, id=id)
            undo.push_async_callback(self.close, container, sandbox)
            async with sandbox.use() as guest:
                await self._fill(container, sandbox, guest, entry)
            undo.pop_all()
        container.state.has_booted = True
        return sandbox

    def _check_volumes_are_free(self, container: Container, plan: Plan) -> None:
        wanted = {each.source for each in plan.options.mounts if not each.read_only}
        for other in (each for each in self._containers if each.sandbox and each is not container):
            for mount in (each for each in other.mounts if each.type == "volume" and not each.read_only):
                if Volume(mount.source) in wanted:
                    cause = f"a volume has one writer at a time, and the container {other.name} has {mount.source}"
                    raise Conflict(cause, "Mount it read-only in one of them, or give both a bind mount.")

    async def _fill(self, container: Container, sandbox: SandboxRecord, guest: Guest, entry: Entry) -> None:
        root = guest.agent.files()
        if LAYER in entry.record["sizes"]:
            with archives.reading(entry.path / LAYER) as layer:
                await root.import_upper(layer, _targets(container))
        for mount in container.mounts:
            if mount.type == "tmpfs":
                await _mount_tmpfs(guest, mount)
            elif mount.type == "volume":
                if not (container.state.has_booted or mount.read_only):
                    await self._populate(guest, mount, sandbox.controller.options.disk_mib)
            else:
                await self._bind(container, sandbox, guest, mount, is_resumed=False)
        if lines := limits.hosts_lines(container.host_config):
            await root.write("/etc/hosts", once(lines), append=True)

    def _is_to_populate(self, mount: MountPoint) -> bool:
        entry = mount.type == "volume" and not mount.no_copy and self._store.find(stored_volumes.KIND, mount.source)
        return bool(entry and stored_volumes.is_empty(entry))

    async def _populate_read_only(self, container: Container, plan: Plan) -> None:
        """Fill the volumes that the container cannot write, in a sandbox that can."""
        for mount in (each for each in container.mounts if each.read_only and self._is_to_populate(each)):
            options = plan.options.replace(
                mounts=(Mount(Volume(mount.source), mount.target, False),), join=(), network=None
            )
            with suppress(Conflict):  # The container that writes the volume has filled it.
                self._check_volumes_are_free(container, own := plan.replace(options=options))
                async with self._manager.session(self._tenant, own, SandboxMeta(is_hidden=True)) as guest:
                    await self._populate(guest, mount, options.disk_mib)

    async def _populate(self, guest: Guest, mount: MountPoint, disk_mib: int) -> None:
        """Give an empty volume the files and the owner of the image's directory that it hides."""
        if self._is_to_populate(mount):
            too_large = LimitExceeded(f"the image's files in {mount.target} do not fit", "Mount it with nocopy.")
            async with temporary_directory(self._store) as directory:
                with archives.writing(directory / LAYER, 2 * disk_mib << 20, too_large) as sink:
                    await guest.agent.files().tar(f"{mount.target}/", ".", sink, unmounted=True)
                with archives.reading(directory / LAYER) as archive:
                    await guest.agent.files().untar(mount.target, archive)

    async def _bind(
        self, container: Container, sandbox: SandboxRecord, guest: Guest, mount: MountPoint, *, is_resumed: bool
    ) -> None:
        """The host's files are read by their paths, so no container may change a link in those meanwhile."""
        async with self._binding, AsyncExitStack() as held:
            given = binds.resolve(mount, self._settings.docker_bind_roots, self._store.home)
            for other in (synced := [each for found in self._binds.values() for each in found]):
                if any(
                    each.is_relative_to(other.source) for each in (given, Path(mount.source))
                ) or other.source.is_relative_to(given):
                    await held.enter_async_context(other.held())
            if (source := binds.resolve(mount, self._settings.docker_bind_roots, self._store.home)) != given:
                raise Conflict(f"a link in {mount.source} has just changed", "Start the container again.")
            binds.create_source(source, must_exist=mount.target in mounts.must_exist(container.host_config))
            if mount.read_only:
                return await binds.copy_in(guest, sandbox.controller.options.user, source, mount.target)
            inside = [each for each in _targets(container) if mounts.is_inside(each, mount.target)]
            binds.check_apart(source, (each.source for each in synced))
            binds.check_no_links(source, mount.target, inside)
            bind = SyncedBind(sandbox.controller, source, mount.target, inside)
            self._binds.setdefault(container, sandbox.attachment(SyncedBinds)).append(bind)
            return await bind.start(guest, is_resumed=is_resumed)

    def find(self, container: Container) -> SandboxRecord | None:
        sandbox = self._manager.all.get(container.short_id)
        return sandbox if sandbox and sandbox.tenant is self._tenant else None

    async def resume_sync(self, container: Container, sandbox: SandboxRecord) -> None:
        """Go on with the bind mounts that an earlier server kept in sync."""
        async with sandbox.use() as guest:
            for mount in (each for each in container.mounts if each.type == "bind" and not each.read_only):
                await self._bind(container, sandbox, guest, mount, is_resumed=True)

    async def stop_sync(self, container: Container) -> str:
        """Return why some of the container's writes to a bind mount are not on the host, if any are not."""
        try:
            return await self._binds.get(container, SyncedBinds()).finish()
        finally:
            self._binds.pop(container, None)

    async def export(self, container: Container, sandbox: SandboxRecord, path: Path, *, kill: bool) -> None:
        """Write the container's changes to its image as an OCI layer."""
        most, hint = (
            2 * sandbox.controller.options.disk_mib << 20,
            "A sparse file counts in full. `docker cp` still works.",
        )
        too_large = LimitExceeded("the container's files come to more than twice its disk", hint)
        async with sandbox.use() as guest:
            with archives.writing(path, most, too_large) as sink:
                await guest.agent.files().export_upper(_targets(container), sink, most, kill=kill)

    async def save(self, container: Container, sandbox: SandboxRecord) -> None:
        """Kill whatever still runs, and store the container's files."""

        async def build(directory: Path) -> Record:
            await self.export(container, sandbox, directory / LAYER, kill=True)
            os.link(entry.path / image.DISK, directory / image.DISK)
            return _image_fields(entry)

        entry = self.entry(container)
        await self._store.put(KIND, container.id, build)

    async def close(self, container: Container, sandbox: SandboxRecord) -> None:
        await self.stop_sync(container)
        if container.volumes or not container.is_removed or sandbox.gone:
            await self._manager.delete(sandbox)
        else:  # Nothing needs to wait for its end.
            self._manager.discard(sandbox)

    async def destroy(self, sandbox: SandboxRecord) -> None:
        await self._manager.delete(sandbox, force=True)

    @asynccontextmanager
    async def for_files(self, container: Container, *, to_write: bool) -> AsyncIterator[SandboxRecord]:
        """Yield a sandbox with the files of a container that has none. The caller holds the container's lock."""
        plan = self.plan(container, {}, volumes_read_only=container.state.has_booted and not to_write)
        sandbox = await self.start(container, plan, to_run=False)
        try:
            yield sandbox
            if to_write:
                if error := await self.stop_sync(container):
                    raise LimitExceeded(error)
                await self.save(container, sandbox)
        finally:
            await self.close(container, sandbox)
            self._containers.save(container)


def _targets(container: Container) -> list[str]:
    return [each.target for each in container.mounts]


def _image_fields(entry: Entry) -> Record:
    fields = {name: value for name, value in entry.record.items() if name not in ("sizes", "format")}
    return fields | {"name": image.of(entry).name}


async def _mount_tmpfs(guest: Guest, mount: MountPoint) -> None:
    options = {name: value for name, value in mount.options.items() if name != "exec"}
    try:
        await guest.agent.files().mount_tmpfs(
            mount.target, options, read_only=mount.read_only, may_exec="exec" in mount.options
        )
    except InvalidInput as error:
        if code_of(error) is ErrorCode.UNKNOWN_OPERATION:
            raise refused(f"a tmpfs (--tmpfs) on the {guest.backend.name} backend") from None
        raise
