"""Ways into a ready lab: a command, a terminal, a port and the logs."""

import re
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect

from fumehood._util import tasks
from fumehood.labs import casts, docker, gathering
from fumehood.labs.recipe import Exposure
from fumehood.model import checks, text
from fumehood.model.errors import NotFound
from fumehood.network import channels
from fumehood.network.channels import Channel
from fumehood.sandbox import process, sandbox
from fumehood.sandbox.exec import program
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.server.http import terminals
from fumehood.server.labs import archives
from fumehood.server.labs.lab import Lab

MAX_LOG_BYTES = 4 << 20


def checked_service(lab: Lab, name: str) -> str:
    if name not in lab.blueprint.tags:
        raise NotFound(f"the lab has no service {name!r:.80}", text.suggest(name[:80], lab.blueprint.tags))
    return name


def exposure(lab: Lab, name: str) -> Exposure:
    if name not in (exposed := lab.blueprint.recipe.expose):
        hint = text.suggest(name[:80], exposed) if exposed else "Its recipe has nothing under [expose]."
        raise NotFound(f"the lab exposes nothing named {name!r:.80}", hint)
    return exposed[name]


async def order_for(
    lab: Lab,
    service: str,
    command: str | Sequence[str],
    env: Mapping[str, str],
    flags: dict[str, Any],
    given: dict[str, Any],
) -> ExecRequest:
    """`flags` are those of `docker exec`, and `given` a call's options."""
    hosted, words = lab.entered(), program.from_command(command).argv
    lab.tenant.account.check_cpu_time()
    if flags.get("user") is not None:
        flags["user"] = checks.checked("user", checks.user, flags["user"])
    async with hosted.use() as guest:
        container = await lab.roster.running(guest, checked_service(lab, service))
    argv, passed = docker.inside(container, words, env, interactive=True, **flags)
    controller = hosted.controller
    return sandbox.order_for(
        controller.choice, controller.settings, Program(argv), given | {"env": passed}, is_alone=False
    )


async def terminal(lab: Lab, socket: WebSocket, service: str, size: list[int], command: str, user: str | None) -> None:
    given = {"timeout": None, "max_output_bytes": 0}
    order = await order_for(lab, service, command, {"TERM": "xterm-256color"}, {"tty": True, "user": user}, given)
    lab.tenant.account.count("programs")
    with lab.store.explaining_errors(), casts.recorded(lab.recordings, service, *size) as cast:
        shell = await process.spawn((hosted := lab.entered()).controller, order, tty=size, lasting=False)
        await terminals.carry(lab.service, socket, hosted, shell, cast)


@asynccontextmanager
async def connected(lab: Lab, service: str, port: int) -> AsyncIterator[Channel]:
    async with lab.entered().use() as guest, lab.roster.connected(guest, service, port) as channel:
        yield channel


class _Messages(Channel):
    """A WebSocket's. An empty one ends that direction."""

    def __init__(self, socket: WebSocket, *, can_finish: bool) -> None:
        self._socket, self._can_finish = socket, can_finish

    async def _read(self) -> bytes:
        if (message := await self._socket.receive())["type"] != "websocket.receive":
            raise ConnectionResetError
        return message.get("bytes") or b""

    async def write(self, data: bytes) -> None:
        await self._socket.send_bytes(data)

    async def finish(self) -> None:
        if not self._can_finish:
            raise ConnectionResetError
        await self._socket.send_bytes(b"")


async def carry_bytes(lab: Lab, socket: WebSocket, service: str, port: int, *, can_finish: bool) -> None:
    try:
        async with connected(lab, service, port) as channel:
            await socket.accept(terminals.subprotocol(socket))
            with suppress(OSError, WebSocketDisconnect):
                await channels.splice(_Messages(socket, can_finish=can_finish), channel)
            with suppress(OSError, WebSocketDisconnect, RuntimeError):
                await socket.close()
    except ConnectionRefusedError:
        raise NotFound(f"nothing answers at port {port} of {service}", "See its logs, or reset the lab.") from None


async def logs(lab: Lab, service: str | None, tail: int) -> str:
    """Its own events and each container's lines, in order of time. Once it is over, they are from its evidence."""
    service = service and checked_service(lab, service)
    found: dict[str, bytes] = {}
    if lab.state == "ready":
        found = await _live_logs(lab, service, tail)
    elif lab.is_over and (kept := archives.entries(lab)):
        found = await tasks.in_thread(archives.last_logs, kept[-1], service, MAX_LOG_BYTES)
    sources = {"fumehood": archives.events_of(lab).encode()} if not service else {}
    return await tasks.in_thread(_merged, sources | found, tail)


async def _live_logs(lab: Lab, service: str | None, tail: int) -> dict[str, bytes]:
    async with lab.entered().use() as guest:
        wanted = [each for each in await lab.roster.read(guest) if service in (None, each.service)][:256]
        found = {each.name: bytearray() for each in wanted}
        for each in wanted:

            def add(kind: int, data: bytes, kept: bytearray = found[each.name]) -> None:
                kept.extend(data)
                del kept[: -MAX_LOG_BYTES // len(wanted)]

            await docker.perform(guest, gathering.logs_of(each, tail), add, timeout=60)
    return {name: bytes(data) for name, data in found.items()}


def _merged(sources: dict[str, bytes], tail: int) -> str:
    width, lines = max(map(len, sources), default=0), []
    for name, data in sources.items():
        stamp = ""
        for line in text.printable(data.decode(errors="replace")).splitlines()[-tail:]:
            if found := re.match(r"(\d{4}-\d\d-\d\dT[\d:]{8})[.\d]*Z ?", line):
                stamp, line = found[1], line[found.end() :]
            lines.append((stamp, f"{stamp}Z {name:{width}} | {line}\n"))
    return "".join(line for _, line in sorted(lines, key=lambda each: each[0]))
