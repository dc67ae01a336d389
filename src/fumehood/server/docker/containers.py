"""Creating, stopping and changing containers. `supervisor.py` starts and removes them."""

import asyncio
import os
import signal
import time

from fumehood._util import platforms, tasks
from fumehood.images import image
from fumehood.images.configuration import Configuration
from fumehood.model import checks, membership
from fumehood.model.errors import Conflict, FumehoodError, InvalidInput, Unsupported
from fumehood.model.values import checked_name
from fumehood.sandbox.process import signal_number
from fumehood.server.docker import binds, bodies, commands, health, limits, mounts, ports
from fumehood.server.docker.container import Container, StoredContainer
from fumehood.server.docker.container_table import ContainerTable
from fumehood.server.docker.errors import refused
from fumehood.server.docker.images import DockerImageService, id_of
from fumehood.server.docker.networks import DockerNetworkService
from fumehood.server.docker.sandboxes import ContainerSandboxes
from fumehood.server.docker.supervisor import Supervisor
from fumehood.server.docker.volumes import DockerVolumeService
from fumehood.server.sandboxes.record import SandboxRecord

_STOP_TIMEOUT = 10


class ContainerService:
    def __init__(
        self,
        containers: ContainerTable,
        supervisor: Supervisor,
        sandboxes: ContainerSandboxes,
        images: DockerImageService,
        volumes: DockerVolumeService,
        networks: DockerNetworkService,
        publish_address: str,
    ) -> None:
        self._containers, self._supervisor, self._sandboxes = containers, supervisor, sandboxes
        self._images, self._volumes, self._networks, self._publish_address = images, volumes, networks, publish_address

    async def create(self, given: bodies.ContainerCreate, name: str, platform: str) -> tuple[Container, list[str]]:
        """Return a new container, and warnings for the client."""
        id, host = os.urandom(32).hex(), given.host_config
        name = _checked_name(name) if name else f"container_{id[:8]}"
        check_platform(platform)
        limits.check(host)
        networks, entry = self._networks.plan(given), await self._images.find_entry(given.image)
        config = _merged(given, image.of(entry).configuration, id)
        host.network_mode, host.log_config.type = host.network_mode or "default", host.log_config.type or "json-file"
        volumes_from = [
            (self._containers.find(each.partition(":")[0]), each.partition(":")[2]) for each in host.volumes_from
        ]
        stored = StoredContainer(
            id=id,
            name=name,
            created=time.time_ns(),
            image_id=id_of(entry),
            config=config,
            host_config=host,
            mounts=mounts.plan(given, config.volumes, volumes_from),
            networks=networks,
            has_hostname=bool(given.hostname),
        )
        warnings = ports.plan(config, host, self._publish_address)[1]
        self._check(container := self._containers.new(stored))
        warnings += binds.warnings_for(self._sandboxes.bind_sources(container), container.mounts)

        async def store() -> None:
            async with container.lock:
                self._containers.add(container)
                try:
                    await self._sandboxes.keep_image(id, entry)
                    await self._create_volumes(container)
                    await self._containers.save_now(container)
                except FumehoodError:
                    await self._containers.remove(container)
                    await self._sandboxes.remove_files(id)
                    raise

        await tasks.uninterrupted(store())
        self._containers.event(container, "create")
        return container, warnings

    def _check(self, container: Container) -> None:
        """Refuse now whatever could never start."""
        if not container.argv:
            raise InvalidInput("no command specified", "The image has no CMD, so give one.")
        if any("\0" in each for each in (*container.argv, container.config.working_dir)):
            raise InvalidInput("the command or the working directory has a NUL")
        health.argv_of(container.config.healthcheck)
        _stop_signal(container)
        self._check_limits(container)
        required = mounts.must_exist(container.host_config)
        for target, source in self._sandboxes.bind_sources(container).items():
            if target in required:
                binds.create_source(source, must_exist=True)

    def _check_limits(self, container: Container) -> None:
        options = self._sandboxes.plan(container, {}).options
        if container.host_config.shm_size > options.memory_mib << 20:
            raise refused("a ShmSize (--shm-size) above the container's memory", "Raise its memory with -m.")

    async def _create_volumes(self, container: Container) -> None:
        listed = container.host_config.mounts
        labels = {each.source: each.volume_options.labels for each in listed if each.volume_options}
        for name in container.volumes:
            await self._volumes.create(name, labels.get(name, {}))

    def running(self, container: Container) -> SandboxRecord:
        """Return the sandbox of a container that is running and not paused."""
        if container.status == "paused":
            raise Conflict(f"Container {container.id} is paused", "Unpause it first.")
        if container.status == "restarting":
            raise Conflict(f"Container {container.id} is restarting", "Wait until it is running.")
        if not container.is_running or not container.sandbox:
            raise Conflict(f"container {container.id} is not running")
        return container.sandbox

    async def stop(self, container: Container, timeout: int | None, signal_name: str = "") -> bool:
        """Stop a container, and return False if it was not running. A negative `timeout` has no end."""
        number = parse_signal(signal_name) if signal_name else _stop_signal(container)
        timeout = next(each for each in (timeout, container.config.stop_timeout, _STOP_TIMEOUT) if each is not None)
        was_restarting = container.state.status == "restarting"
        await self._keep_stopped(container)
        if not container.is_running:
            return was_restarting
        with container.waiting("next-exit") as exited:
            await self._supervisor.signal(container, number)
            await asyncio.wait([exited], timeout=None if timeout < 0 else min(timeout, 1 << 31))
            if not exited.done():
                await self._supervisor.signal(container, signal.SIGKILL)
        self._containers.event(container, "stop")
        return True

    async def _keep_stopped(self, container: Container) -> None:
        """Wait for any start that is in progress, and keep the restart policy from making another."""
        await self._supervisor.cancel_restart(container)
        async with container.lock:
            container.state.is_stopped_by_user = True
            await self._supervisor.cancel_restart(container)
            self._containers.save(container)

    async def kill(self, container: Container, signal_name: str) -> None:
        number = parse_signal(signal_name or "KILL")
        if container.state.status in ("created", "exited") and not container.lock.locked():
            raise Conflict(f"cannot kill container: {container.name}: container {container.id} is not running")
        if number in (signal.SIGKILL, _stop_signal(container)):
            await self._keep_stopped(container)
        await self._supervisor.signal(container, number)

    async def restart(self, container: Container, timeout: int | None, signal_name: str) -> None:
        container.restarts_in_progress += 1
        try:
            await self.stop(container, timeout, signal_name)
            await self._supervisor.start(container)
        finally:
            container.restarts_in_progress -= 1
        self._containers.event(container, "restart")

    async def pause(self, container: Container) -> None:
        if container.status == "paused":
            raise Conflict(f"Container {container.id} is already paused")
        sandbox = self.running(container)
        async with sandbox.use() as guest:
            await sandbox.attachment(binds.SyncedBinds).fetch(guest)
        await sandbox.controller.pause()
        self._containers.event(container, "pause")

    async def unpause(self, container: Container) -> None:
        if container.status != "paused" or not container.sandbox:
            raise Conflict(f"Container {container.id} is not paused")
        await container.sandbox.resume()
        self._containers.event(container, "unpause")

    async def rename(self, container: Container, name: str) -> None:
        self._containers.check_name_is_free(name := _checked_name(name))
        old, container.stored.name = container.name, name
        await self._containers.save_now(container)
        if container.sandbox:
            container.sandbox.meta.labels["docker.container"] = name
            await container.sandbox.changed()
        await self._networks.rename(container)
        self._containers.event(container, "rename", oldName=f"/{old}")

    async def update(self, container: Container, given: bodies.Resources) -> None:
        """Change the restart policy, or the limits of a container that is not running."""
        old, changes = container.host_config, {name: value for name, value in given if value}
        if "restart_policy" not in given.model_fields_set or not given.restart_policy.name:
            del changes["restart_policy"]
        new = old.model_copy(update=changes)
        limits.check_restart_policy(new, auto_remove=new.auto_remove)
        if container.is_running and limits.options_of(new) != limits.options_of(old):
            raise refused("new limits for a running container", "Stop it first.")
        container.stored.host_config = new
        try:
            self._check_limits(container)
        except FumehoodError:
            container.stored.host_config = old
            raise
        await self._containers.save_now(container)
        self._containers.event(container, "update")


def check_platform(platform: str) -> None:
    if platform and not platforms.is_hosts(platform if "/" in platform else f"{platform}/{platforms.host().debian}"):
        raise Unsupported(f"invalid platform {platform!r:.80}", f"This host runs only {platforms.host().platform}.")


def parse_signal(given: str) -> int:
    return signal_number(int(given) if given.isdecimal() and len(given) < 9 else given)


def _stop_signal(container: Container) -> int:
    return parse_signal(container.config.stop_signal or "TERM")


def _checked_name(name: str) -> str:
    return checked_name(name.removeprefix("/"), "a container")


def _merged(given: bodies.Config, from_image: Configuration, id: str) -> bodies.Config:
    """Put a request's configuration over its image's, by Docker's rules."""
    config = bodies.parse(bodies.Config, given.model_dump(include=set(bodies.Config.model_fields)))
    try:
        base = bodies.parse(bodies.Config, from_image.to_oci())
    except (InvalidInput, Unsupported) as error:
        raise InvalidInput(f"the image's configuration cannot be used: {error.cause}", "Build it again.") from None
    named = {each.partition("=")[0] for each in config.env}
    config.env += [each for each in base.env if each.partition("=")[0] not in named]
    checks.env(commands.assigned(config.env))
    if not config.entrypoint:  # One that is given also drops the image's CMD, even if it is [""].
        config.cmd = config.cmd or base.cmd
        config.entrypoint = base.entrypoint if config.entrypoint is None else []
    config.entrypoint = config.entrypoint if config.entrypoint and config.entrypoint != [""] else None
    config.exposed_ports = {ports.canonical(each): {} for each in config.exposed_ports} | base.exposed_ports
    config.labels, config.volumes = base.labels | config.labels, base.volumes | config.volumes
    for name in ("user", "working_dir", "stop_signal"):
        setattr(config, name, getattr(config, name) or getattr(base, name))
    if config.working_dir and not config.working_dir.startswith("/"):
        raise InvalidInput(f"the working directory {config.working_dir!r:.200} is invalid", "It must be absolute.")
    if base.healthcheck:
        config.healthcheck = base.healthcheck.model_copy(update={k: v for k, v in config.healthcheck or () if v})
    config.hostname = checks.checked("Hostname", membership.hostname, given.hostname) if given.hostname else id[:12]
    return config
