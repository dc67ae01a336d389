"""Commands that an earlier server or the source of a clone started. Their output waits in the guest for a client."""

import asyncio
import functools
import time
from contextlib import suppress
from typing import Annotated, Any

import msgspec

from fumehood.agent_client import messages
from fumehood.agent_client.messages import Attach, CommandStatus
from fumehood.model import encoding
from fumehood.model.encoding import Fields
from fumehood.model.errors import FumehoodError, SandboxPaused
from fumehood.sandbox import process
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.server.e2b.commands import Command, Commands
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.storage import audit

_MAX_CONFIG = 1024  # The agent lists all commands in one reply.
_AT_ONCE = 0.001


class _Note(msgspec.Struct, omit_defaults=True):
    """What the agent keeps with a command. This saves a write to the database for each one."""

    sandbox: str = ""
    deadline: Annotated[float, msgspec.Meta(ge=0, le=1e18)] | None = None
    tag: str | None = None
    config: dict[str, Any] | None = None


def make_durable(request: ExecRequest, sandbox: SandboxRecord, description: Fields) -> None:
    """Let a command outlive this server even if it has a timeout, which the next one then enforces."""

    def amend(command: messages.Command) -> messages.Command:
        config = description["config"] if len(encoding.dumps(description["config"])) <= _MAX_CONFIG else None
        note = _Note(sandbox.id, request.timeout and time.time() + request.timeout, description.get("tag"), config)
        command.outlives_client, command.note = True, messages.encode(note)
        return command

    request.amend = amend


def _note(status: CommandStatus) -> _Note:
    return messages.decode(status.note or {}, _Note, "a process's description")


def _deadline(sandbox: SandboxRecord, status: CommandStatus) -> float | None:
    """A clone's commands have none, since a snapshot is often started long after it was taken."""
    return note.deadline if (note := _note(status)).sandbox == sandbox.id else None


def describe(status: CommandStatus) -> Fields:
    note, argv = _note(status), status.info.argv
    config = note.config or {"cmd": "".join(argv[:1]), "args": argv[1:]}
    return {"pid": status.pid, "config": config} | ({"tag": note.tag} if note.tag else {})


async def unfollowed(sandbox: SandboxRecord) -> list[CommandStatus]:
    """List the commands that this server does not follow yet, including those that have ended."""
    listed = await process.commands(await sandbox.wake())
    return [each for each in listed if each.label is None and each.pid not in sandbox.attachment(Commands)]


async def attach(sandbox: SandboxRecord, status: CommandStatus) -> Command:
    controller, deadline = sandbox.controller, _deadline(sandbox, status)
    timeout = max(deadline - time.time(), _AT_ONCE) if deadline and status.running else None
    request = controller.request(Program([]), {"max_output_bytes": 0, "timeout": timeout})
    start = functools.partial(process.attach, controller, request, status.pid)
    return await sandbox.attachment(Commands).add(controller, start, describe(status))


def recover(sandboxes: list[SandboxRecord]) -> None:
    for sandbox in sandboxes:
        if sandbox.meta.e2b and not sandbox.gone:
            sandbox.controller.background.start(_enforce_timeouts(sandbox))


async def _enforce_timeouts(sandbox: SandboxRecord) -> None:
    """Kill each command that no client attaches to before its deadline. This never wakes the sandbox."""
    audit.actor.set(sandbox.tenant.actor)
    with suppress(FumehoodError):
        while True:
            with sandbox.watched((changed := asyncio.Event()).set):
                try:
                    deadline = await _kill_overdue(sandbox)
                except SandboxPaused:
                    await changed.wait()
                    continue
            if deadline is None:
                return
            await asyncio.sleep(deadline - time.time())


async def _kill_overdue(sandbox: SandboxRecord) -> float | None:
    """Return the next deadline, if there is one."""
    commands, deadlines = sandbox.attachment(Commands), []
    async with commands.attaching, sandbox.controller.use() as guest:
        for each in await guest.agent.commands():
            if each.running and each.pid not in commands and (deadline := _deadline(sandbox, each)):
                if deadline > time.time():
                    deadlines.append(deadline)
                else:
                    with guest.agent.open(Attach(each.pid)):
                        pass  # Closing a command's stream kills it.
    return min(deadlines, default=None)
