"""Harbor's `BaseEnvironment`, over one sandbox for each service."""

import functools
import os
import posixpath
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from harbor.constants import MAIN_SERVICE_NAME as MAIN
from harbor.environments import definition as harbor_definition
from harbor.environments.base import BaseEnvironment, ExecResult
from harbor.environments.capabilities import EnvironmentCapabilities, EnvironmentResourceCapabilities
from harbor.environments.options import EnvironmentOptions
from harbor.models.task.config import NetworkPolicy
from harbor.utils.logger import logger

from fumehood import BootFailed, LimitExceeded, NotFound, Result, SandboxGone, Unsupported
from fumehood.integrations.compose import project
from fumehood.integrations.compose.services import Service
from fumehood.integrations.harbor import definition, transfers

_MAX_OUTPUT_MIB = 256
_OPEN_NETWORK = (
    "On fumehood, a task's Internet is TCP to public addresses through a gateway. It has no UDP, ping or private "
    "addresses, and a program that ignores http_proxy reaches only ports 80 and 443 of a name."
)


@functools.cache  # Every trial of a job would repeat it.
def _warn_once(message: str) -> None:
    logger.warning(message)


class Fumehood(BaseEnvironment):
    """Runs a trial on this host, or on the server that FUMEHOOD_URL names."""

    options_model = EnvironmentOptions  # So that an unknown `--ek` is refused.

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._stack = AsyncExitStack()
        self._services: dict[str, Service] = {}
        self._containers: dict[str, project.Container] = {}
        self._stopped: set[str] = set()
        self._warnings: set[str] = set()

    @staticmethod
    def type() -> str:
        return "fumehood"

    @property
    def capabilities(self) -> EnvironmentCapabilities:
        """Harbor refuses a task that needs any other, such as a GPU or Windows."""
        return EnvironmentCapabilities(
            docker_compose=True,
            disable_internet=True,
            dynamic_network_policy=True,
            network_allowlist=True,
            network_allowlist_hostnames=True,
            network_allowlist_wildcard_hostnames=True,
            network_allowlist_ipv4_addresses=True,
            network_allowlist_ipv6_addresses=True,
            network_allowlist_ipv4_cidrs=True,
            network_allowlist_ipv6_cidrs=True,
        )

    @classmethod
    def resource_capabilities(cls) -> EnvironmentResourceCapabilities:
        return EnvironmentResourceCapabilities(cpu_limit=True, memory_limit=True)

    def _validate_definition(self) -> None:
        for flag, given in (
            ("--mounts", self._host_mounts),
            ("--extra-docker-compose", self.extra_docker_compose_paths),
        ):
            if given:
                raise Unsupported(f"fumehood cannot honour {flag}", "Put what it adds in the task's environment.")
        image = self.task_env_config.docker_image
        harbor_definition.require_agent_environment_definition(self.environment_dir, docker_image=image)

    def _warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            self.logger.warning(message)

    def _warn_of_network(self) -> None:
        networks = (each.sandbox.network for each in self._containers.values())
        if any(each and "*" in each.allow for each in networks):
            _warn_once(_OPEN_NETWORK)

    async def start(self, force_build: bool) -> None:
        image = self.task_env_config.docker_image
        if not harbor_definition.should_use_prebuilt_docker_image(
            self.environment_dir, docker_image=image, force_build=force_build
        ):
            image = None
        size = self._effective_cpus, self._effective_memory_mb, self._effective_storage_mb
        task = definition.Task(self.environment_dir, image, *size, self._startup_env())
        self._services = {each.name: each for each in definition.services_of(task, self._warn)}
        services = [definition.to_start(each, self.network_policy, _warn_once) for each in self._services.values()]
        async with AsyncExitStack() as stack:
            containers = await project.create(services, await project.open_api(stack), stack)
            self._containers, self._stopped = {each.service.name: each for each in containers}, set()
            await project.start(containers, stack)
            self._warn_of_network()
            await self._upload_environment_dir_after_start()
            made = await self.ensure_dirs(self._mount_targets(writable_only=True))
            if made and made.return_code:
                cause = f"Harbor's directories could not be made: {(made.stderr or '').strip()}"
                raise BootFailed(cause, "The image needs bash, mkdir and chmod.")
            self._stack = stack.pop_all()

    async def stop(self, delete: bool) -> None:
        """As with Docker, nothing runs on without `delete`. Built images stay in the store's cache either way."""
        self._containers = {}
        await self._stack.aclose()

    async def stop_service(self, service: str) -> None:
        self._stopped.add(service)
        await self._container(service).sandbox.close()

    async def _apply_network_policy(self, network_policy: NetworkPolicy) -> None:
        for name, each in self._containers.items():
            if each.sandbox.status != "closed":
                await each.sandbox.set_network(definition.network_of(self._services[name], network_policy))
        self._warn_of_network()

    def _container(self, service: str | None = None) -> project.Container:
        if not self._containers:
            raise SandboxGone("the environment is not running", "Start it first.")
        if not (found := self._containers.get(name := service or MAIN)):
            raise NotFound(f"the task has no service {name}", f"It has {', '.join(self._containers)}.")
        if found.result:
            self._warn(f"The service {name} has exited with {found.result.exit_code}, and its files went with it.")
        return found

    def _check_services(self) -> None:
        """Fail the trial if a service has ended in a way that it would not have under Docker."""
        for name, each in self._containers.items():
            if each.result:
                self._check_memory(name, each.result)
                if not each.result.ok:
                    self._warn(each.failure().cause)
            elif each.ended.is_set() and name not in self._stopped:
                raise SandboxGone(f"the sandbox of the service {name} was lost", "Run the trial again.")

    def _check_memory(self, service: str, result: Result) -> None:
        if result.out_of_memory and "memory_mib" not in self._services[service].options:
            cause = f"the service {service} ran out of memory, under a limit that the task did not ask for"
            raise LimitExceeded(cause, "Raise FUMEHOOD_MEMORY_MIB, or give the task a limit of its own.")

    async def exec(
        self,
        command: str,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        timeout_sec: int | None = None,
        user: str | int | None = None,
    ) -> ExecResult:
        cwd, env, user = cwd or self.task_env_config.workdir, self._merge_env(env), self._resolve_user(user)
        return await self._exec(MAIN, ["bash", "-c", command], cwd, env, timeout_sec, user)

    async def service_exec(
        self,
        command: str,
        *,
        service: str | None = None,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        timeout_sec: int | None = None,
        user: str | int | None = None,
    ) -> ExecResult:
        if service is None or service == MAIN:
            return await self.exec(command, cwd, env, timeout_sec, user)
        return await self._exec(service, ["sh", "-c", command], cwd, env, timeout_sec, user)

    async def _exec(
        self,
        service: str,
        argv: list[str],
        cwd: str | None,
        env: dict[str, str] | None,
        timeout: int | None,
        user: str | int | None,
    ) -> ExecResult:
        container, emit = self._container(service), self._output_callback()
        result = await container.sandbox.exec(
            argv,
            cwd=posixpath.join(container.cwd, cwd) if cwd else container.cwd,
            env=env,
            user=user,
            timeout=timeout or None,
            max_output_bytes=_MAX_OUTPUT_MIB << 20,
            on_output=(lambda piece: emit(piece.text, piece.stream)) if emit else None,
        )
        self._check_services()
        self._check_memory(service, result)
        if result.timed_out:  # Harbor takes a TimeoutError for the end of the agent's own time.
            raise RuntimeError(f"Command timed out after {timeout} seconds")
        if result.truncated:
            raise LimitExceeded(f"a command printed more than {_MAX_OUTPUT_MIB} MiB", "Send its output to a file.")
        if result.unenforced:
            _warn_once(f"This host does not enforce {', '.join(result.unenforced)}. See `fumehood doctor`.")
        return ExecResult(stdout=result.stdout, stderr=result.stderr, return_code=result.exit_code)

    async def upload_file(self, source_path: Path | str, target_path: str) -> None:
        source, target = Path(source_path), posixpath.join("/", target_path)
        if target.endswith("/") or await self.is_dir(target, user="root"):
            target = posixpath.join(target, source.name)
        directory, name = posixpath.split(target)
        await transfers.upload(self._container().sandbox, {name: source.resolve()}, directory)

    async def upload_dir(self, source_dir: Path | str, target_dir: str) -> None:
        sources = {name: Path(source_dir, name) for name in os.listdir(source_dir)}
        await transfers.upload(self._container().sandbox, sources, posixpath.join("/", target_dir))

    async def download_file(self, source_path: str, target_path: Path | str) -> None:
        await self.service_download_file(source_path, target_path)

    async def download_dir(self, source_dir: str, target_dir: Path | str) -> None:
        await self.service_download_dir(source_dir, target_dir)

    async def service_download_file(
        self, source_path: str, target_path: Path | str, *, service: str | None = None
    ) -> None:
        await transfers.download(self._container(service).sandbox, source_path, Path(target_path), self._warn)

    async def service_download_dir(
        self, source_dir: str, target_dir: Path | str, *, service: str | None = None
    ) -> None:
        await transfers.download(self._container(service).sandbox, f"{source_dir}/.", Path(target_dir), self._warn)
