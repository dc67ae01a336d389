"""A workspace for Pydantic AI: `Agent(model, capabilities=[FumehoodSandbox()])`.

It calls the blocking library in threads, since a conversation's sandbox outlives the event loop of any one run.
"""

import errno
import math
import os
import posixpath
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, Unpack

import anyio
from pydantic_ai import RunContext
from pydantic_ai.capabilities import AbstractCapability
from pydantic_ai.workspaces import (
    CommandResult,
    FileEntry,
    WorkspaceBackend,
    WorkspaceCommand,
    WorkspaceOutputLimitError,
    WorkspaceRef,
    WorkspaceTimeoutError,
    WorkspaceUnavailableError,
)

import fumehood
from fumehood.config.arguments import LiveArguments
from fumehood.integrations import framework_sandboxes, user_files

__all__ = ["FumehoodSandbox"]

T = TypeVar("T")

_PROVIDER = "fumehood"
_IDLE_TIMEOUT = 1800  # Pydantic AI never destroys a workspace.
_MAX_LINKS = 40


class FumehoodSandbox(AbstractCapability[Any]):
    """Gives each conversation a sandbox with `options`, on the server in `FUMEHOOD_URL` if that is set."""

    def __init__(self, **options: Unpack[LiveArguments]) -> None:
        self._options: dict[str, Any] = {"idle_timeout": _IDLE_TIMEOUT, **options}

    def get_workspace(self, ctx: RunContext[Any], *, ref: WorkspaceRef | None) -> WorkspaceBackend | None:
        return self.backend(ref) if ref is None or ref.provider == _PROVIDER else None

    def backend(self, ref: WorkspaceRef | None = None) -> WorkspaceBackend:
        """Return a backend whose first use creates a sandbox, or attaches to the one that `ref` names."""
        return _Backend(self._options, _checked(ref) if ref else None)

    def sandbox(self, ref: WorkspaceRef) -> fumehood.Sandbox:
        """Return the sandbox that `ref` names. Closing it destroys the workspace."""
        return framework_sandboxes.of("pydantic-ai").find(_checked(ref).id)


def _checked(ref: WorkspaceRef) -> WorkspaceRef:
    if not isinstance(ref, WorkspaceRef) or ref.provider != _PROVIDER:
        raise fumehood.InvalidInput(f"{ref!r:.200} is not a workspace of fumehood's", "Give a run's `workspace.ref`.")
    return ref


async def _in_thread(work: Callable[[], T], *, abandon: bool = False) -> T:
    # With anyio's shared limit, 40 long commands would hold up every other call.
    return await anyio.to_thread.run_sync(work, abandon_on_cancel=abandon, limiter=anyio.CapacityLimiter(1))


def _realpath(sandbox: fumehood.Sandbox, path: str) -> str:
    resolved, rest, links = "/", path.split("/"), 0
    while rest:
        candidate, target = posixpath.normpath(posixpath.join(resolved, rest.pop(0))), None
        with suppress(fumehood.NotFound, fumehood.InvalidInput):  # A name that is missing stays as it is written.
            target = sandbox.files.stat(candidate).target
        if target is None:
            resolved = candidate
        elif (links := links + 1) > _MAX_LINKS:
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), path)
        else:
            resolved, rest = "/" if target.startswith("/") else resolved, [*target.split("/"), *rest]
    return resolved


def _working_dir(sandbox: fumehood.Sandbox) -> str:
    return sandbox.exec(["/bin/sh", "-c", "pwd -P"]).check().stdout.removesuffix("\n")


class _Command:
    """A command that one thread runs, and that another may kill before or after it has started."""

    def __init__(self, command: WorkspaceCommand, **options: Any) -> None:
        self._command, self._options = command, options
        self._process: fumehood.Process | None = None
        self._is_killed, self._lock = False, threading.Lock()

    def run(self, sandbox: fumehood.Sandbox) -> fumehood.Result:
        with self._lock:
            if self._is_killed:
                raise InterruptedError("the command was cancelled")
            self._process = sandbox.spawn(self._command, **self._options)
        self._process.close_stdin()
        return self._process.wait()

    def kill(self) -> None:
        with self._lock, suppress(fumehood.FumehoodError):
            self._is_killed = True
            if self._process:
                self._process.kill()


class _Backend:
    def __init__(self, options: dict[str, Any], ref: WorkspaceRef | None) -> None:
        self._options, self._ref, self._sandboxes = options, ref, framework_sandboxes.of("pydantic-ai")
        self._creating = threading.Lock()
        self._working_dir: str | None = None

    @property
    def ref(self) -> WorkspaceRef | None:
        return self._ref

    def _sandbox(self) -> fumehood.Sandbox:
        with self._creating:
            self._ref = self._ref or WorkspaceRef(provider=_PROVIDER, id=self._sandboxes.create(self._options).id)
        return self._sandboxes.find(self._ref.id)

    def _wait_for_creation(self) -> None:
        with self._creating:
            pass

    async def _call(self, work: Callable[..., T], *arguments: object, abandon: bool = False) -> T:
        """Call `work` with the sandbox. With `abandon`, a cancellation does not wait for it."""
        try:
            return await _in_thread(lambda: work(self._sandbox(), *arguments), abandon=abandon)
        except anyio.get_cancelled_exc_class():
            with anyio.CancelScope(shield=True):
                await _in_thread(self._wait_for_creation)  # The caller must still get a new sandbox's ref.
            raise
        except (fumehood.ServerUnreachable, fumehood.BootFailed):
            raise  # Another attempt may succeed.
        except (fumehood.SandboxGone, fumehood.NotFound) as error:
            raise WorkspaceUnavailableError(str(error)) from error

    async def working_dir(self) -> str:
        self._working_dir = self._working_dir or await self._call(_working_dir)
        return self._working_dir

    async def run(
        self,
        command: WorkspaceCommand,
        *,
        shell: bool = False,
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> CommandResult:
        return await self.run_in_directory(command, cwd=None, shell=shell, env=env, timeout=timeout)

    async def run_in_directory(
        self,
        command: WorkspaceCommand,
        *,
        cwd: str | None,
        shell: bool = False,
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> CommandResult:
        if isinstance(command, str) != shell:
            raise TypeError("a command is a string with shell=True, and a sequence of arguments without it")
        if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise ValueError(f"timeout must be a positive number of seconds or None, not {timeout!r}")
        running = _Command(command, cwd=cwd, env=env, timeout=timeout)
        try:
            result = await self._call(running.run, abandon=True)
        except anyio.get_cancelled_exc_class():
            with anyio.CancelScope(shield=True):
                await _in_thread(running.kill)
            raise
        stdout, stderr = result.stdout, result.stderr
        if result.timed_out:
            raise WorkspaceTimeoutError(f"the command was killed after {timeout} s", stdout=stdout, stderr=stderr)
        if result.truncated:
            limit = max(len(result.stdout_bytes), len(result.stderr_bytes))
            message = f"the command wrote more than {limit} bytes. Send its output to a file, or raise max_output_bytes"
            raise WorkspaceOutputLimitError(message, limit=limit, stdout=stdout, stderr=stderr)
        return CommandResult(exit_code=result.exit_code, stdout=stdout, stderr=stderr)

    async def read_bytes(self, path: str) -> bytes:
        return await self._call(user_files.read, path)

    async def write_bytes(self, path: str, data: bytes) -> None:
        await self._call(user_files.write, path, data)

    async def stat(self, path: str) -> FileEntry:
        is_dir, size = await self._call(user_files.describe, path)
        return FileEntry(name=posixpath.basename(path), path=path, is_dir=is_dir, size=size)

    async def list_dir(self, path: str) -> list[FileEntry]:
        found = await self._call(user_files.list_directory, path)
        return [FileEntry(name=name, path=posixpath.join(path, name), is_dir=kind, size=None) for name, kind in found]

    async def make_dir(self, path: str) -> None:
        await self._call(user_files.make_directory, path)

    async def remove(self, path: str) -> None:
        parent, name = posixpath.split(posixpath.normpath(path))
        real = posixpath.join(await self.realpath(parent), name)
        if f"{await self.working_dir()}/".startswith(f"{real.rstrip('/')}/"):
            raise ValueError(f"{path} cannot be removed, since it is or contains the working directory")
        await self._call(user_files.remove, real)

    async def exists(self, path: str) -> bool:
        return await self._call(user_files.exists, path)

    async def realpath(self, path: str) -> str:
        return await self._call(_realpath, path)

    async def move(self, src: str, dst: str) -> None:
        await self._call(user_files.move, src, dst)

    async def copy(self, src: str, dst: str) -> None:
        await self._call(user_files.copy, src, dst)
