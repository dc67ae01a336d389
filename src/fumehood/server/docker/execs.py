"""Further commands in a running container. They are kept in memory only, so a server's restart forgets them."""

import os
from dataclasses import dataclass, field

from fumehood._util import tasks
from fumehood.model import checks
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, FumehoodError, InvalidInput, LimitExceeded
from fumehood.server.docker import bodies, commands
from fumehood.server.docker.binds import SyncedBinds
from fumehood.server.docker.container import Container
from fumehood.server.docker.container_table import ContainerTable
from fumehood.server.docker.errors import no_such
from fumehood.server.docker.streams import DetachKeys, Streams
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.programs import ProgramService
from fumehood.server.tenancy.callers import Caller

_MAX_RUNNING = 128  # In each container.
_MAX_KEPT = 2048
_NOT_EXECUTED, _KILLED = 126, 137


@dataclass(eq=False)
class Exec:
    container: Container
    config: bodies.ExecCreate
    id: str = field(default_factory=lambda: os.urandom(32).hex())
    streams: Streams = field(default_factory=Streams)
    is_started: bool = False
    exit_code: int | None = None

    @property
    def is_running(self) -> bool:
        return self.is_started and self.exit_code is None

    def describe(self) -> Fields:
        config, process = self.config, self.streams.process
        command = {"tty": config.tty, "entrypoint": config.cmd[0], "arguments": config.cmd[1:], "privileged": False}
        return {
            "ID": self.id,
            "ContainerID": self.container.id,
            "Running": self.is_running,
            "ExitCode": self.exit_code,
            "ProcessConfig": command | {"user": config.user},
            "OpenStdin": config.attach_stdin,
            "OpenStdout": config.attach_stdout,
            "OpenStderr": config.attach_stderr,
            "CanRemove": False,
            "DetachKeys": "",
            "Pid": process.pid if process else 0,
        }


class ExecService:
    def __init__(self, containers: ContainerTable, programs: ProgramService, following: tasks.BackgroundTasks) -> None:
        self._containers, self._programs, self._following = containers, programs, following
        self._all: dict[str, Exec] = {}  # Oldest first.
        self._running: set[Exec] = set()

    def find(self, id: str) -> Exec:
        if (found := self._all.get(id)) and not found.container.is_removed:
            return found
        raise no_such("exec instance", id)

    def running_in(self, container: Container) -> list[str]:
        return [each.id for each in self._running if each.container is container]

    def create(self, container: Container, config: bodies.ExecCreate) -> Exec:
        if not config.cmd:
            raise InvalidInput("No exec command specified")
        DetachKeys(config.detach_keys)
        checks.env(commands.assigned(config.env))
        if len(self._all) >= _MAX_KEPT + len(self._running):
            del self._all[next(id for id, each in self._all.items() if not each.is_running)]
        created = Exec(container, config)
        self._all[created.id] = created
        self._containers.event(container, f"exec_create: {' '.join(config.cmd)[:1000]}", execID=created.id)
        return created

    def admit(self, caller: Caller, wanted: Exec) -> None:
        """Check the limits, and mark the command as started, so that no other request starts it too."""
        if wanted.is_started:
            raise Conflict(f"exec command {wanted.id} has already run", "Create another.")
        if len(self.running_in(wanted.container)) >= _MAX_RUNNING:
            raise LimitExceeded(f"a container has at most {_MAX_RUNNING} commands running", "Wait for one to end.")
        self._programs.admit(caller)
        wanted.is_started = True

    async def start(self, wanted: Exec, sandbox: SandboxRecord, size: list[int]) -> None:
        """Start a command. It runs on whether or not a client stays attached. If this raises, it has an exit code."""
        container, config = wanted.container, wanted.config
        self._running.add(wanted)
        try:
            request = commands.request_for(
                container,
                sandbox.controller,
                config.cmd,
                env=config.env,
                user=config.user,
                cwd=config.working_dir,
                has_terminal=config.tty,
            )
            if synced := sandbox.attachment(SyncedBinds):
                async with sandbox.use() as guest:
                    await synced.send(guest)
            size = size if all(size) else config.console_size
            wanted.streams.start(await commands.spawn(sandbox.controller, request, size if config.tty else None))
        except BaseException as error:
            self._on_exit(wanted, error.exit_code if isinstance(error, commands.NotExecuted) else _NOT_EXECUTED)
            raise
        self._containers.event(container, f"exec_start: {' '.join(config.cmd)[:1000]}", execID=wanted.id)
        self._following.start(self._follow(wanted, sandbox))

    async def _follow(self, started: Exec, sandbox: SandboxRecord) -> None:
        exit_code, process = _KILLED, started.streams.process
        try:
            assert process is not None
            if started.config.attach_stdin or started.config.tty:
                exit_code = (await started.streams.forward()).exit_code
            else:
                async with tasks.background(process.close_stdin()):
                    exit_code = (await started.streams.forward()).exit_code
            if synced := sandbox.attachment(SyncedBinds):
                async with sandbox.use() as guest:
                    await synced.fetch(guest)
        except FumehoodError:  # The container has ended, and says why itself.
            pass
        finally:
            self._on_exit(started, exit_code)

    def _on_exit(self, ended: Exec, exit_code: int) -> None:
        ended.exit_code = exit_code
        self._running.discard(ended)
        ended.streams.end()
        self._containers.event(ended.container, "exec_die", execID=ended.id, exitCode=str(exit_code))
