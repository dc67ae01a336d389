"""A sandbox provider for Inspect AI, which finds it by its entry point: `sandbox="fumehood"`."""

import errno
import functools
import logging
import os
import posixpath
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Literal, overload

from inspect_ai.util import (
    ComposeConfig,
    ExecResult,
    OutputLimitExceededError,
    SandboxConnection,
    SandboxEnvironment,
    SandboxEnvironmentConfigType,
    SandboxEnvironmentLimits,
    SandboxUnavailableError,
    SandboxUserUnsupportedError,
    sandboxenv,
)
from pydantic import BaseModel, ConfigDict

from fumehood import aio
from fumehood.integrations import terminal_socket, user_files
from fumehood.integrations.compose import project, reading
from fumehood.integrations.compose.services import services_of
from fumehood.model.errors import ErrorCode, InvalidInput, SandboxGone, code_of
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network
from fumehood.model.result import Result

__all__ = ["FumehoodConfig"]

# In the order in which Inspect's Docker provider looks for them.
_COMPOSE_FILES = ("compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml")
_READ = 'exec head -c "$2" -- "$1"'
_WRITE = 'mkdir -p -- "$(dirname -- "$1")" && exec cat >"$1"'


class FumehoodConfig(BaseModel):
    """The library's options of the same names. `allow` and `deny` are those of a `Network`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    image: str | None = None
    dockerfile: str | None = None
    backend: str | None = None
    isolation: tuple[str, ...] | str | None = None
    cpus: int | None = None
    memory_mib: int | None = None
    disk_mib: int | None = None
    user: str | None = None
    allow: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()


@functools.cache  # Every sample would repeat it.
def _warn(message: str) -> None:
    logging.getLogger(__name__).warning(message)


def _compose_source(config: SandboxEnvironmentConfigType | None) -> str | ComposeConfig | None:
    if config is None:  # Inspect looks for no file if only a sample names the provider.
        return next((name for name in _COMPOSE_FILES if Path(name).is_file()), None)
    if isinstance(config, ComposeConfig) or (isinstance(config, str) and config.lower().endswith((".yaml", ".yml"))):
        return config
    return None


def _options(config: SandboxEnvironmentConfigType | None) -> dict[str, Any]:
    if isinstance(config, str):
        config = FumehoodConfig(dockerfile=config) if Path(config).exists() else FumehoodConfig(image=config)
    if not isinstance(config := config or FumehoodConfig(), FumehoodConfig) or (config.image and config.dockerfile):
        raise InvalidInput(
            "the sandbox configuration is invalid", "Give a FumehoodConfig, with an image or a dockerfile."
        )
    options = config.model_dump(exclude={"dockerfile", "allow", "deny"}, exclude_none=True)
    options |= {"image": Image.from_dockerfile(config.dockerfile)} if config.dockerfile else {}
    return options | ({"network": Network(config.allow, config.deny)} if config.allow else {})


async def _containers(
    source: str | ComposeConfig, metadata: dict[str, str], stack: AsyncExitStack
) -> list[project.Container]:
    services = services_of(reading.read(source, metadata, _warn), _warn)
    return await project.create(services, await project.open_api(stack), stack)


@sandboxenv(name="fumehood")
class _Environment(SandboxEnvironment):
    def __init__(self, sandbox: aio.Sandbox, stack: AsyncExitStack, cwd: str | None = None) -> None:
        """The environments of one sample share a `stack`."""
        super().__init__()
        self._sandbox, self._stack, self._cwd = sandbox, stack, cwd
        self._shells: dict[str | None, str] = {}  # The command that opens one, for each user.

    @classmethod
    def config_files(cls) -> list[str]:
        return [*_COMPOSE_FILES, "Dockerfile"]

    @classmethod
    def is_docker_compatible(cls) -> bool:
        """Without this, `--sandbox fumehood` drops the configuration of a task that was written for Docker."""
        return True

    @classmethod
    def config_deserialize(cls, config: dict[str, Any]) -> BaseModel:
        return ComposeConfig(**config) if "services" in config else FumehoodConfig(**config)

    @classmethod
    def default_concurrency(cls) -> int:
        return 4 * (os.cpu_count() or 1)

    @classmethod
    async def task_init(cls, task_name: str, config: SandboxEnvironmentConfigType | None) -> None:
        """Start the sandboxes once, so that image builds and mistakes come before any sample's time limit starts."""
        async with AsyncExitStack() as stack:
            if not (source := _compose_source(config)):
                await stack.enter_async_context((await project.open_api(stack)).Sandbox(**_options(config)))
            elif reading.METADATA_PREFIX not in reading.text_of(source):  # Otherwise only a sample completes it.
                await _containers(source, {}, stack)

    @classmethod
    async def sample_init(
        cls, task_name: str, config: SandboxEnvironmentConfigType | None, metadata: dict[str, str]
    ) -> dict[str, SandboxEnvironment]:
        async with AsyncExitStack() as stack:
            if source := _compose_source(config):
                running = await project.start(await _containers(source, metadata, stack), stack)
                owned = stack.pop_all()
                return {each.service.name: cls(each.sandbox, owned, each.cwd) for each in running}
            sandbox = await stack.enter_async_context((await project.open_api(stack)).Sandbox(**_options(config)))
            return {"default": cls(sandbox, stack.pop_all())}

    @classmethod
    async def sample_cleanup(
        cls,
        task_name: str,
        config: SandboxEnvironmentConfigType | None,
        environments: dict[str, SandboxEnvironment],
        interrupted: bool,
    ) -> None:
        for each in environments.values():
            await each.as_type(cls)._stack.aclose()

    async def connection(self, *, user: str | None = None) -> SandboxConnection:
        if self._sandbox.status == "closed":
            raise ConnectionError("the sandbox is not running")
        if user not in self._shells:
            self._shells[user] = await terminal_socket.listen(self._sandbox, self._stack, self._cwd, user)
        return SandboxConnection(type="fumehood", command=self._shells[user], container=self._sandbox.id)

    async def _exec(self, argv: list[str], cwd: str | None = None, **options: Any) -> Result:
        cwd = posixpath.join(self._cwd, cwd) if self._cwd and cwd else cwd or self._cwd
        try:
            result = await self._sandbox.exec(argv, cwd=cwd, **options)
        except SandboxGone as error:
            raise SandboxUnavailableError(str(error)) from error
        except InvalidInput as error:
            if code_of(error) is not ErrorCode.NO_SUCH_USER:
                raise
            raise SandboxUserUnsupportedError(error.cause) from error
        if result.timed_out:
            raise TimeoutError(f"the command was killed after {options['timeout']} s")
        return result

    async def exec(
        self,
        cmd: list[str],
        input: str | bytes | None = None,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        user: str | None = None,
        timeout: int | None = None,
        timeout_retry: bool = True,
        concurrency: bool = True,
    ) -> ExecResult[str]:
        limit = SandboxEnvironmentLimits.MAX_EXEC_OUTPUT_SIZE
        result = await self._exec(
            cmd, stdin=input, cwd=cwd, env=env, user=user, timeout=timeout or None, max_output_bytes=limit
        )
        if result.truncated:
            output = result.stdout + result.stderr
            raise OutputLimitExceededError(SandboxEnvironmentLimits.MAX_EXEC_OUTPUT_SIZE_STR, output)
        if result.exit_code == 126 and result.stderr == f"fumehood: {cmd[0]}: {os.strerror(errno.EACCES)}\n":
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), cmd[0])
        return ExecResult(result.ok, result.exit_code, result.stdout, result.stderr)

    async def _file_command(self, script: str, file: str, *more: str, **options: Any) -> Result:
        argv = user_files.argv(script, file, *more)
        result = await self._exec(argv, env=user_files.ENV, timeout=user_files.TIMEOUT, **options)
        return user_files.check(result, file)

    async def write_file(self, file: str, contents: str | bytes, *, user: str | None = None) -> None:
        await self._file_command(_WRITE, file, stdin=contents, user=user)

    @overload
    async def read_file(self, file: str, text: Literal[True] = True, *, user: str | None = None) -> str: ...

    @overload
    async def read_file(self, file: str, text: Literal[False], *, user: str | None = None) -> bytes: ...

    async def read_file(self, file: str, text: bool = True, *, user: str | None = None) -> str | bytes:
        limit = SandboxEnvironmentLimits.MAX_READ_FILE_SIZE
        result = await self._file_command(_READ, file, str(limit + 1), user=user, max_output_bytes=limit)
        if result.truncated:
            raise OutputLimitExceededError(SandboxEnvironmentLimits.MAX_READ_FILE_SIZE_STR, None)
        return result.stdout_bytes.decode() if text else result.stdout_bytes
