"""Runs containers: starts each one's process, follows it to its exit, and saves, restarts or removes the container."""

import asyncio
import signal
import time
from contextlib import AsyncExitStack, suppress

from fumehood._util import progress, tasks
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, FumehoodError, QuotaExceeded, SandboxGone, SandboxPaused
from fumehood.sandbox import process
from fumehood.sandbox.exec.program import Program
from fumehood.server.docker import commands, health, ports
from fumehood.server.docker.container import Container, Health
from fumehood.server.docker.container_table import ContainerTable
from fumehood.server.docker.errors import message_of, no_such
from fumehood.server.docker.networks import DockerNetworkService
from fumehood.server.docker.sandboxes import ContainerSandboxes
from fumehood.server.docker.volumes import DockerVolumeService
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.tenants import Redact, Tenant
from fumehood.storage import audit

# Docker's exit codes for a container that did not start, and for one whose end nobody saw.
_NOT_STARTED, _UNKNOWN = 128, 255
_KILLED = 128 + signal.SIGKILL
# Seconds. The delay before a restart doubles, until a run lasts long enough to count as a success.
_FIRST_DELAY, _LONGEST_DELAY, _LONG_RUN = 0.1, 60.0, 10.0
_KILL_GRACE = 30.0


class Supervisor:
    def __init__(
        self,
        tenant: Tenant,
        containers: ContainerTable,
        sandboxes: ContainerSandboxes,
        volumes: DockerVolumeService,
        networks: DockerNetworkService,
        publish_address: str,
        redact: Redact,
    ) -> None:
        self._tenant, self._containers, self._sandboxes = tenant, containers, sandboxes
        self._volumes, self._networks, self._publish_address, self._redact = volumes, networks, publish_address, redact
        # These are never cancelled. Output that nothing reads would be lost, rather than kept for the next server.
        self.following = tasks.BackgroundTasks()

    async def start(self, container: Container, delay: float = 0.0) -> bool:
        """Start a container, and return False if it was running. For a restart, `delay` is how long it waited."""
        async with container.lock:
            if container.is_removed:
                raise no_such("container", container.id)
            if container.status == "paused":
                raise Conflict("cannot start a paused container", "Unpause it instead.")
            if container.is_running:
                return False
            try:
                await self._start(container, delay)
            except BaseException as error:
                exit_code = error.exit_code if isinstance(error, commands.NotExecuted) else _NOT_STARTED
                state, cause = container.state, message_of(error) if isinstance(error, FumehoodError) else ""
                state.status = "created" if state.status == "created" else "exited"
                state.exit_code, state.error = exit_code, self._redact(cause)
                container.end_streams()
                self._containers.save(container)
                if container.host_config.auto_remove:
                    self._tenant.background.start(self._remove_automatically(container))
                raise
            await self._containers.save_now(container)
        return True

    async def _start(self, container: Container, delay: float) -> None:
        self._tenant.account.check_cpu_time()
        await self.settle(container)
        bindings, _ = ports.plan(container.config, container.host_config, self._publish_address)
        state, config = container.state, container.config
        async with AsyncExitStack() as undo:
            undo.push_async_callback(self._sandboxes.close, container, sandbox := await self._start_sandbox(container))
            listeners = undo.push_async_exit(AsyncExitStack())
            published = await ports.publish(sandbox.controller, bindings, listeners)
            request = commands.request_for(container, sandbox.controller, container.argv, has_terminal=config.tty)
            self._tenant.account.count("programs")
            size = container.host_config.console_size if config.tty else None
            container.streams.start(started := await commands.spawn(sandbox.controller, request, size))
            undo.pop_all()
        container.sandbox, state.ports, state.pid, state.started = sandbox, published, started.pid, time.time_ns()
        state.status, state.exit_code, state.error, state.out_of_memory = "running", 0, "", False
        state.has_unsaved_files, state.is_stopped_by_user = True, False
        state.restart_count = state.restart_count + 1 if delay else 0
        state.health = Health() if health.argv_of(config.healthcheck) else None
        self.following.start(self._follow(container, sandbox, listeners, delay))
        self._containers.event(container, "start")

    async def _start_sandbox(self, container: Container) -> SandboxRecord:
        given: Fields = {"join": self._networks.memberships(container)}
        given |= {"network": egress} if (egress := self._networks.egress(container)) else {}
        plan = self._sandboxes.plan(container, given)
        await self._volumes.wait_for_writers(container)
        while True:
            try:
                return await self._sandboxes.start(container, plan, to_run=True)
            except QuotaExceeded:  # A container that has stopped holds its sandbox until its files are saved.
                if not (saving := {each.saving for each in self._containers if each.saving}):
                    raise
                await asyncio.wait(saving, return_when=asyncio.FIRST_COMPLETED)

    async def _follow(
        self, container: Container, sandbox: SandboxRecord, listeners: AsyncExitStack, delay: float = 0.0
    ) -> None:
        def on_health(status: str) -> None:
            self._containers.event(container, f"health_status: {status}")
            self._containers.save(container)

        try:
            async with listeners:
                if not container.streams.process:
                    await self._take_over(container, sandbox, listeners)
                async with (
                    tasks.background(health.monitor(container, sandbox, on_health)),
                    tasks.background(self._close_unused_stdin(container)),
                ):
                    result = await container.streams.forward(container.log.write)
            exit_code, error, container.state.out_of_memory = result.exit_code, "", result.out_of_memory
        except FumehoodError as failure:
            exit_code, error = _KILLED if isinstance(failure, SandboxGone) else _UNKNOWN, self._redact(failure.cause)
            container.state.out_of_memory = bool(failure.result and failure.result.out_of_memory)
        if self._containers.is_closed or self._tenant.is_removed:
            container.end_streams()
            container.notify()
        else:
            await self._on_exit(container, sandbox, exit_code, error, delay)

    @staticmethod
    async def _close_unused_stdin(container: Container) -> None:
        if (started := container.streams.process) and not (container.config.open_stdin or container.config.tty):
            await started.close_stdin()

    async def _on_exit(
        self, container: Container, sandbox: SandboxRecord, exit_code: int, error: str, delay: float
    ) -> None:
        async with container.writing:
            unsynced = await self._sandboxes.stop_sync(container)
        error = error or unsynced
        if sandbox.status == "closed":
            error = (
                f"{error or 'the sandbox ended'}. What the container wrote outside volumes since it started is lost."
            )
        elif member := sandbox.controller.member:
            for segment in member.port.names:  # Its name must not be found while its files are saved.
                member.port.leave(segment)
        container.set_exited(exit_code, self._redact(error))
        if container.state.out_of_memory:
            self._containers.event(container, "oom")
        self._containers.event(container, "die", exitCode=str(exit_code))
        self._after_exit(container, delay)

    def _after_exit(self, container: Container, delay: float) -> None:
        state, background = container.state, self._tenant.background
        if container.host_config.auto_remove and not container.restarts_in_progress:
            background.start(self._remove_automatically(container))
        else:
            container.saving = background.start(self._save_in_background(container))
            container.saving.add_done_callback(lambda _: setattr(container, "saving", None))
        if _should_restart(container):
            is_long = (state.finished - state.started) / 1e9 >= _LONG_RUN
            delay = _FIRST_DELAY if is_long else min(max(2 * delay, _FIRST_DELAY), _LONGEST_DELAY)
            state.status, container.restarting = "restarting", background.start(self._restart(container, delay))
        self._containers.save(container)
        container.end_streams()
        container.notify()

    async def _restart(self, container: Container, delay: float) -> None:
        await asyncio.sleep(delay)
        if container.state.status == "restarting":
            try:
                await self.start(container, delay)
            except FumehoodError as error:
                progress.log.warning("The container %s was not restarted: %s", container.short_id, error.cause)
                container.notify()

    async def cancel_restart(self, container: Container) -> None:
        if restarting := container.restarting:
            container.restarting = None
            await tasks.end(restarting)
        if container.state.status == "restarting":
            container.state.status = "exited"
            container.notify()

    async def _save_in_background(self, container: Container) -> None:
        try:
            await self._save(container)
        except FumehoodError as error:
            progress.log.warning("The files of the container %s were not saved: %s", container.short_id, error.cause)
            kept = (
                "Its sandbox is kept with them" if container.sandbox and not container.sandbox.gone else "They are lost"
            )
            container.state.error = self._redact(f"the container's files were not saved: {error.cause}. {kept}.")

    async def _save(self, container: Container) -> None:
        if sandbox := container.sandbox:
            if container.state.has_unsaved_files and sandbox.status != "closed":
                await container.files_are_free.wait()
                await sandbox.resume()
                await self._sandboxes.save(container, sandbox)
            container.state.has_unsaved_files = False
            await self._containers.save_now(container)
            await self._sandboxes.close(container, sandbox)
            container.sandbox = None

    async def wait_until_saved(self, container: Container) -> None:
        if container.saving:
            await asyncio.wait([container.saving])

    async def settle(self, container: Container) -> None:
        """Have a stopped container's files in the store, and its sandbox gone. The caller holds its lock."""
        await self.wait_until_saved(container)
        await self._save(container)

    async def signal(self, container: Container, number: int) -> None:
        """Send a running container's process a signal. With SIGKILL, wait for its end."""
        streams, sandbox = container.streams, container.sandbox
        if not container.is_running or not sandbox:
            return
        with container.waiting("next-exit") as exited:
            self._containers.event(container, "kill", signal=str(number))
            with suppress(SandboxGone):
                await sandbox.resume()
                if started := await streams.started():
                    await started._signal(number, is_alone=True)
            if number == signal.SIGKILL:
                streams.stop_backpressure()
                await asyncio.wait([exited], timeout=_KILL_GRACE)
                if not exited.done() and started and started.running:  # The container may have broken its agent.
                    await self._sandboxes.destroy(sandbox)
                await exited

    async def remove(self, container: Container, *, force: bool, with_volumes: bool) -> None:
        """Remove a container. With `force`, kill it if it is running. A cancellation waits for that."""

        async def work() -> None:
            if force:
                await self.cancel_restart(container)
            async with container.lock:
                if container.is_removed:
                    return
                if not force and container.state.status in ("running", "restarting"):
                    cause = f'cannot remove container "/{container.name}": container is {container.status}'
                    raise Conflict(f"{cause}: stop the container before removing or force remove")
                container.state.is_stopped_by_user = True
                if container.status == "paused" and container.sandbox:  # Resuming it would need room.
                    with container.waiting("next-exit") as exited:
                        await self._sandboxes.destroy(container.sandbox)
                        await exited
                await self.signal(container, signal.SIGKILL)
                await self.cancel_restart(container)
                if container.saving:
                    await tasks.end(container.saving)
                await self._delete(container, with_volumes=with_volumes)

        await tasks.uninterrupted(work())

    async def _delete(self, container: Container, *, with_volumes: bool) -> None:
        try:
            container.is_removed = True
            if sandbox := container.sandbox or self._sandboxes.find(container):
                try:
                    await self._sandboxes.close(container, sandbox)
                except FumehoodError:  # The volumes that it has copies of may not fit.
                    container.is_removed = False
                    raise
            await self._containers.remove(container)
            await self._sandboxes.remove_files(container.id)
            if with_volumes:
                await self._volumes.remove_anonymous(container)
            self._containers.event(container, "destroy")
        finally:
            container.notify()

    async def _remove_automatically(self, container: Container) -> None:
        try:
            await self.remove(container, force=True, with_volumes=True)
        except FumehoodError as error:
            progress.log.warning("The container %s was not removed: %s", container.short_id, error.cause)
            container.state.error = self._redact(message_of(error))
            container.notify(even_if_not_removed=True)

    def recover(self) -> None:
        """Take over from the last server, whose sandboxes have been adopted."""
        token = audit.actor.set(self._tenant.actor)
        known = {each.id for each in self._containers} | self._containers.stored_ids
        for orphan in set(self._sandboxes.stored_ids()) - known:
            self._tenant.background.start(self._sandboxes.remove_files(orphan))
        for container in self._containers:
            sandbox = container.sandbox = self._sandboxes.find(container)
            if sandbox and sandbox.is_set_aside:  # It may come back with a later server, so nothing is changed.
                container.sandbox = None
                container.set_exited(_UNKNOWN, f"{sandbox.gone}")
            elif container.is_running and sandbox and not sandbox.gone:
                self.following.start(self._follow(container, sandbox, AsyncExitStack()))
            elif container.is_running:
                cause = "its sandbox ended while the server was down"
                container.set_exited(_UNKNOWN, f"{cause}. What it wrote outside volumes since it started is lost.")
                self._after_exit(container, 0.0)
            elif container.state.status != "created" or sandbox:
                container.state.is_stopped_by_user &= container.host_config.restart_policy.name != "always"
                container.state.status = "created" if container.state.status == "created" else "exited"
                self._after_exit(container, 0.0)
        audit.actor.reset(token)

    async def _take_over(self, container: Container, sandbox: SandboxRecord, listeners: AsyncExitStack) -> None:
        while True:
            try:
                request = sandbox.controller.request(Program([]), {"max_output_bytes": 0})
                async with sandbox.use():
                    break
            except SandboxPaused:
                with sandbox.watched((changed := asyncio.Event()).set):
                    await changed.wait()
        try:
            await self._sandboxes.resume_sync(container, sandbox)
            await ports.publish(sandbox.controller, ports.as_before(container.state.ports), listeners)
        except FumehoodError as error:  # It must not run on without its bind mounts or its ports.
            raise FumehoodError(f"the container was stopped after the server's restart: {error.cause}") from None
        container.streams.start(await process.attach(sandbox.controller, request, container.state.pid))


def _should_restart(container: Container) -> bool:
    state, policy = container.state, container.host_config.restart_policy
    if state.is_stopped_by_user or state.status == "created":
        return False
    if policy.name == "on-failure":
        return bool(state.exit_code) and not 0 < policy.maximum_retry_count <= state.restart_count
    return policy.name in ("always", "unless-stopped")
