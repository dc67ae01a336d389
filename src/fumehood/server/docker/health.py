"""Health checks, with Docker's defaults."""

import asyncio
import time
from collections.abc import Callable

from fumehood.model.encoding import Fields
from fumehood.model.errors import FumehoodError, InvalidInput, SandboxGone, SandboxPaused
from fumehood.sandbox.exec import runner
from fumehood.server.docker import commands
from fumehood.server.docker.bodies import Healthcheck
from fumehood.server.docker.container import Container
from fumehood.server.docker.filters import format_time
from fumehood.server.sandboxes.record import SandboxRecord

_INTERVAL, _TIMEOUT, _START_INTERVAL, _RETRIES = 30.0, 30.0, 5.0, 3
_MAX_OUTPUT, _MAX_LOG = 4096, 5


def argv_of(check: Healthcheck | None) -> list[str]:
    """Return the check's command, which is empty if there is nothing to run."""
    match check.test if check else []:
        case [] | ["NONE", *_]:
            return []
        case ["CMD", *argv] if argv:
            return argv
        case ["CMD-SHELL", *argv] if argv:
            return ["/bin/sh", "-c", *argv]
    raise InvalidInput("a health check's Test must be NONE, or CMD or CMD-SHELL and a command")


async def monitor(container: Container, sandbox: SandboxRecord, on_change: Callable[[str], None]) -> None:
    """Check a container until this is cancelled, and call `on_change` with each new status."""
    if not (check := container.config.healthcheck) or not (health := container.state.health):
        return

    def is_starting(now: int) -> bool:
        return health.status == "starting" and now - container.state.started < check.start_period

    while True:
        early, later = check.start_interval / 1e9 or _START_INTERVAL, check.interval / 1e9 or _INTERVAL
        await asyncio.sleep(early if is_starting(time.time_ns()) else later)
        started, before = time.time_ns(), health.status
        if not (result := await _probe(container, sandbox, check)):
            continue
        times = {"Start": format_time(started), "End": format_time(time.time_ns())}
        health.log = [*health.log, times | result][-_MAX_LOG:]
        if result["ExitCode"] == 0:
            health.status, health.failing_streak = "healthy", 0
        elif not is_starting(started):
            health.failing_streak += 1
            health.status = "unhealthy" if health.failing_streak >= (check.retries or _RETRIES) else health.status
        if health.status != before:
            on_change(health.status)


async def _probe(container: Container, sandbox: SandboxRecord, check: Healthcheck) -> Fields | None:
    """Run the check once, unless the sandbox is paused or gone."""
    output, timeout = bytearray(), check.timeout / 1e9 or _TIMEOUT

    def add(kind: int, data: bytes) -> None:
        output.extend(data[: _MAX_OUTPUT - len(output)])

    try:
        request = commands.request_for(container, sandbox.controller, argv_of(check))
        async with sandbox.use() as guest:
            command = await runner.prepare(guest, request)
            command.output_limit = _MAX_OUTPUT
            ended = await guest.agent.run(request.amend(command), sink=add, timeout=timeout)
    except (SandboxPaused, SandboxGone):
        return None
    except FumehoodError as error:
        return {"ExitCode": -1, "Output": error.cause}
    if ended.timed_out:
        return {"ExitCode": -1, "Output": f"Health check exceeded timeout ({timeout:g}s)"}
    return {"ExitCode": ended.code, "Output": output.decode(errors="replace")}
