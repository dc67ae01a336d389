"""Starts the services of a Compose file, as `docker compose up --wait` does."""

import asyncio
import os
import re
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from types import ModuleType

from fumehood import aio
from fumehood._util import tasks
from fumehood.images.configuration import Configuration
from fumehood.integrations.compose.services import Service, refusal
from fumehood.model.errors import BootFailed, InvalidInput, NotFound, SandboxGone
from fumehood.model.result import Result

# `fumehood.aio` itself, or a connection to a server.
Api = ModuleType | aio.Remote

_POLL_INTERVAL, _RESTART_DELAY = 0.5, 1.0
_DOCKER_HEALTH = {"Interval": 30e9, "Timeout": 30e9, "StartPeriod": 0, "Retries": 3}
_SHOWN_OUTPUT = 2000


class Container:
    """A service's sandbox. As in Docker, it ends when its command does."""

    def __init__(self, service: Service, sandbox: aio.Sandbox, image: Configuration) -> None:
        self.service, self.sandbox = service, sandbox
        self.cwd = service.working_dir or image.workdir or "/"
        entrypoint, command = service.entrypoint, service.command
        if command is None:
            command = image.command if entrypoint is None else []
        self._argv = [*(image.entrypoint if entrypoint is None else entrypoint), *command]
        of_image = {key: value for key, value in image.other.get("Healthcheck", {}).items() if value}
        self._health = _DOCKER_HEALTH | of_image | service.health
        self._test: list[str] = (of_image | service.health).get("Test", [])
        if not self._test and service.dockerfile and _has_health_check(service.dockerfile.read_text(errors="replace")):
            raise refusal(f"the HEALTHCHECK of services.{service.name}.build", "Repeat it under `healthcheck`.")
        self.has_health_check = self._test[:1] in (["CMD"], ["CMD-SHELL"])
        self.started, self.healthy, self.ended = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self.result: Result | None = None

    async def start(self, background: tasks.BackgroundTasks) -> None:
        if self._argv:  # A built-in image has no command, and just stays up.
            background.start(self._supervise(await self._spawn()))
        self.started.set()
        if self.has_health_check:
            await self._wait_until_healthy()
        self.healthy.set()

    async def _spawn(self) -> aio.Process:
        process = await self.sandbox.spawn(self._argv, cwd=self.cwd, tty=self.service.tty)
        if not self.service.keeps_stdin:
            await process.close_stdin()
        return process

    async def _supervise(self, process: aio.Process) -> None:
        policy, _, most = self.service.restart.partition(":")
        restarts = 0
        try:
            with suppress(SandboxGone):
                while True:
                    result = await process.wait()
                    if policy == "no" or (policy == "on-failure" and (result.ok or 0 < int(most or 0) <= restarts)):
                        self.result = result
                        return await self.sandbox.close()
                    await asyncio.sleep(_RESTART_DELAY)
                    process, restarts = await self._spawn(), restarts + 1
        finally:
            self.ended.set()

    async def _wait_until_healthy(self) -> None:
        """Check more often than Docker would, but give up no sooner."""
        interval, timeout, grace = (self._health[key] / 1e9 for key in ("Interval", "Timeout", "StartPeriod"))
        command = self._test[1:] if self._test[0] == "CMD" else ["/bin/sh", "-c", " ".join(self._test[1:])]
        counts_from, failures = time.monotonic() + grace + interval, 0
        while True:
            began = time.monotonic()
            try:
                if (result := await self.sandbox.exec(command, cwd=self.cwd, timeout=timeout)).ok:
                    return
            except SandboxGone:
                raise self.failure() from None
            if began >= counts_from:
                counts_from, failures = time.monotonic() + interval, failures + 1
            if failures >= self._health["Retries"]:
                cause = f"the service {self.service.name} did not become healthy{_output(result)}"
                raise BootFailed(cause, "Check its command and its health check.")
            await asyncio.sleep(min(interval, _POLL_INTERVAL))

    def failure(self) -> BootFailed:
        how = f"exited with {self.result.exit_code}{_output(self.result)}" if self.result else "died"
        hint = "Give it a command that keeps running, such as `tail -f /dev/null`."
        hint = "Raise its mem_limit." if self.result and self.result.out_of_memory else hint
        return BootFailed(f"the service {self.service.name} {how}", hint)

    async def wait_for(self, condition: str) -> None:
        if condition == "service_healthy" and not self.has_health_check:
            raise InvalidInput(f"the service {self.service.name} has no health check to wait for", "Give it one.")
        if condition != "service_completed_successfully":
            await (self.healthy if condition == "service_healthy" else self.started).wait()
        elif self._argv:
            await self.ended.wait()
            if not (self.result and self.result.ok):
                raise self.failure()


def _has_health_check(dockerfile: str) -> bool:
    return bool(re.search(r"(?im)^\s*HEALTHCHECK\s+(?!\s|NONE)", dockerfile))


def _output(result: Result) -> str:
    return f":\n{output}" if (output := (result.stdout + result.stderr).strip()[-_SHOWN_OUTPUT:]) else ""


async def open_api(stack: AsyncExitStack) -> Api:
    """Connect to the server that `FUMEHOOD_URL` names, or else return the library itself."""
    return await stack.enter_async_context(aio.connect()) if os.environ.get("FUMEHOOD_URL") else aio


async def create(services: Sequence[Service], api: Api, stack: AsyncExitStack) -> list[Container]:
    """Make the networks and the sandboxes, which `stack` closes. Every name resolves before any command starts."""
    names = dict.fromkeys(name for each in services for name in each.networks)
    networks = {name: await stack.enter_async_context(api.PrivateNetwork()) for name in names}

    async def create_one(service: Service) -> Container:
        if service.is_local and not (image := service.options["image"]).startswith("@"):
            try:
                await api.inspect_image(image)
            except NotFound:
                hint = "fumehood does not see Docker's images. Import the output of `docker save` first."
                raise NotFound(f"the local image {image} of the service {service.name} is missing", hint) from None
        join = [networks[name].alias(*aliases) for name, aliases in service.networks.items()]
        sandbox = await stack.enter_async_context(api.Sandbox(join=join, **service.options))
        async with sandbox._controller.use() as guest:
            return Container(service, sandbox, guest.image.configuration)

    async with tasks.group() as group:
        creating = [group.create_task(create_one(each)) for each in services]
    return [each.result() for each in creating]


async def start(containers: Sequence[Container], stack: AsyncExitStack) -> list[Container]:
    """Start the commands in order, and return the containers that still run. The first must be one of them."""
    background = await stack.enter_async_context(tasks.BackgroundTasks())
    by_name = {each.service.name: each for each in containers}

    async def start_one(container: Container) -> None:
        for name, condition in container.service.depends_on.items():
            await by_name[name].wait_for(condition)
        await container.start(background)

    async with tasks.group() as group:
        for each in containers:
            group.create_task(start_one(each))
    ended = [each for each in containers if each.result or each.ended.is_set()]
    for each in ended:
        if each is containers[0] or not (each.result and each.result.ok):
            raise each.failure()
    return [each for each in containers if each not in ended]
