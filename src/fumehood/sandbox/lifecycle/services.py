"""Runs an image's start command. That happens before a template is saved, so it gets none of a call's options."""

import asyncio
from contextlib import suppress

from msgspec.structs import replace

from fumehood._util import progress, tasks
from fumehood.agent_client.messages import Command
from fumehood.agent_client.sinks import Tail
from fumehood.model.errors import BootFailed
from fumehood.sandbox.guest import Guest

_INTERVAL = 0.05


async def start(guest: Guest) -> None:
    """Start the service and wait until it is ready. It may exit with 0 first, as a daemon's parent process does."""
    if not (service := guest.image.configuration.start):
        return
    cwd, has_started = guest.image.configuration.workdir or "/", asyncio.Event()
    command = Command(argv=service["command"], env=guest.environment(), user=guest.user(), cwd=cwd)
    with (
        progress.step(f"Starting the service of {guest.image.name}") as detail,
        guest.agent.open(replace(command, announce=True, outlives_client=True)) as call,
    ):
        tail, call.on_started = Tail(detail), lambda status: has_started.set()

        async def watch() -> None:
            if (ended := await call.follow(tail.add)).status:
                hint = "Raise memory_mib." if ended.out_of_memory else "Fix the image's start command."
                raise BootFailed(f"the start command exited with {ended.status}{tail}", hint)

        async def wait() -> None:
            await has_started.wait()
            while not await _is_ready(guest, service["ready"], command):
                await asyncio.sleep(_INTERVAL)

        call.stream.write_eof()
        async with tasks.background(watch()) as watching:
            try:
                async with asyncio.timeout(service["timeout"]):
                    await tasks.unless_it_fails(watching, wait())
            except TimeoutError:
                cause = f"the start command was not ready in {service['timeout']:g} s{tail}"
                raise BootFailed(cause, "Check the image's readiness check, or raise its timeout.") from None
            if watching.done():
                watching.result()
            call.detach()


async def _is_ready(guest: Guest, check: int | list[str], command: Command) -> bool:
    if isinstance(check, int):
        with suppress(ConnectionRefusedError):
            async with guest.agent.connect(check):
                return True
        return False
    return not check or not (await guest.agent.run(replace(command, argv=check))).status
