"""An image's start command. It runs before a template is saved, and so gets nothing of any call's."""

import asyncio
from typing import Any

from fumehood._util import progress, tasks
from fumehood.agent_client import jobs
from fumehood.agent_client.tcp import TcpStream
from fumehood.config.options import Options
from fumehood.model.errors import BootFailed
from fumehood.sandbox.lifecycle.attach import Guest
from fumehood.wire.frames import Message

_INTERVAL = 0.05


async def start(guest: Guest) -> None:
    """Returns once it is ready. It may exit with 0 before then, as a daemon's first process does."""
    if not (service := guest.image.configuration.start):
        return
    context = jobs.identity(guest.image, Options(), guest.image.configuration.workdir or "/")
    context |= {"op": "exec", "env": jobs.environment(guest, Options())}
    has_started = asyncio.Event()
    with (
        progress.step(f"Starting the service of {guest.image.name}") as detail,
        guest.connection.open(context | {"argv": service["command"], "announce": True, "lasting": True}) as stream,
    ):
        tail = jobs.Tail(detail)

        async def watch() -> None:
            ending = await jobs.follow(stream, tail.add, lambda message: has_started.set())
            if ending.status:
                hint = "Raise memory_mib." if ending.out_of_memory else "Mend the image's start command."
                raise BootFailed(f"the start command exited with {ending.status}{tail}", hint)

        async def wait() -> None:
            await has_started.wait()
            while not await _is_ready(guest, service["ready"], context):
                await asyncio.sleep(_INTERVAL)

        stream.write_eof()
        async with tasks.background(watch()) as watching:
            try:
                async with asyncio.timeout(service["timeout"]):
                    await tasks.unless_it_fails(watching, wait())
            except TimeoutError:
                cause = f"the start command was not ready in {service['timeout']:g} s{tail}"
                raise BootFailed(cause, "Check the image's readiness check, or raise its timeout.") from None
            if watching.done():
                watching.result()
            stream.send({"detach": True})


async def _is_ready(guest: Guest, check: Any, context: Message) -> bool:
    if isinstance(check, int):
        with guest.connection.open({"op": "connect", "port": check}) as stream:
            return await TcpStream(stream).connected() is not None
    return not check or not (await jobs.perform(guest.connection, context | {"argv": check}, timeout=None)).status
