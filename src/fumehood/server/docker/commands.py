"""Starting a command in a container, with Docker's rules for its environment and its user."""

from collections.abc import Sequence

from fumehood.agent_client.messages import Command
from fumehood.model.errors import InvalidInput
from fumehood.sandbox import process
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.process import Process
from fumehood.server.docker.container import Container

_DEFAULT_SIZE = [24, 80]


class NotExecuted(InvalidInput):
    """A command's program is missing, or cannot be executed. The `docker` command reads which from the message."""

    def __init__(self, program: str, reason: str) -> None:
        self.exit_code = 127 if reason.endswith(("not found", "is missing")) else 126
        if reason.endswith("not found"):
            reason = "no such file or directory" if "/" in program else "executable file not found in $PATH"
        else:
            reason = (
                f"{reason.lower()}: {'no such file or directory' if self.exit_code == 127 else 'permission denied'}"
            )
        reason = ": ".join(dict.fromkeys(reason.split(": ")))
        super().__init__(f'unable to start container process: exec: "{program[:200]}": {reason}')


def assigned(env: Sequence[str]) -> dict[str, str]:
    """Return the variables that have a value. A name with no `=` removes one."""
    found: dict[str, str] = {}
    for name, equals, value in (each.partition("=") for each in env):
        if equals:
            found[name] = value
        else:
            found.pop(name, None)
    return found


def request_for(
    container: Container,
    controller: Controller,
    argv: list[str],
    *,
    env: Sequence[str] = (),
    user: str = "",
    cwd: str = "",
    has_terminal: bool = False,
) -> ExecRequest:
    listed = [*["TERM=xterm"] * has_terminal, *container.config.env, *env]
    values = assigned(listed)

    def amend(command: Command) -> Command:
        for name in {each for each in listed if "=" not in each} - values.keys():
            command.env.pop(name, None)
        if groups := container.host_config.group_add:
            user, _, group = command.user.partition(":")
            command.user = f"{user}:{group}:{','.join(groups)}"
        return command

    given = {"cwd": cwd or container.config.working_dir or "/", "user": user or None, "env": values}
    request = controller.request(Program(argv), given | {"max_output_bytes": 0})
    request.amend = amend
    return request


async def spawn(controller: Controller, request: ExecRequest, size: list[int] | None) -> Process:
    """Start a command, on a terminal if it has a `size`."""
    started = await process.spawn(controller, request, tty=size and (size if all(size) else _DEFAULT_SIZE))
    if started._failure:
        await started.wait()
        raise NotExecuted(request.program.argv[0], started._failure.strip().rpartition(": ")[2])
    return started
