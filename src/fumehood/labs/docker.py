"""Run Docker and Compose inside a guest. Their output is untrusted, like everything else from the guest."""

import json
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from fumehood._util import progress, tasks
from fumehood.agent_client.calls import STDERR, Sink, discard
from fumehood.agent_client.messages import Command, Exit
from fumehood.agent_client.sinks import Tail
from fumehood.images.files.tree import CHUNK_SIZE
from fumehood.labs.recipe import variable_name
from fumehood.model import text
from fumehood.model.errors import Conflict, LabFailed, LimitExceeded
from fumehood.network.channels import Channel
from fumehood.sandbox.guest import Guest

PROJECT_DIR = "/lab"
# A variable whose value identifies a terminal's command, for `hang_up`.
TERMINAL_VARIABLE = "FUMEHOOD_TERMINAL"

_MAX_OUTPUT_BYTES = 4 << 20
_TIMEOUT = 300.0
_CACHE_SECONDS = 5.0
# The command's children have the variable too, but containerd is not their parent. It may not have started yet.
_HANG_UP = """
for attempt in 1 2 3 4 5 6 7 8 9 10; do
    for file in $(grep -lsxzF "$1" /proc/[0-9]*/environ); do
        process=${file%/environ}
        parent=$(sed -n 's/^PPid:[[:space:]]*//p' "$process/status")
        grep -qs ^containerd-shim "/proc/$parent/comm" && exec sh -c 'kill -HUP "$0"' "${process#/proc/}"
    done
    sleep 1
done
"""

_Name = Annotated[str, msgspec.Meta(pattern=r"(?a)\A\w[\w.-]{0,199}\Z")]


class Container(NamedTuple):
    """A service's container. `status` is Docker's phrase, such as `Up 3 seconds (healthy)`."""

    id: _Name
    name: _Name
    service: _Name
    state: _Name
    status: str
    address: str | None


async def run(
    guest: Guest,
    argv: Sequence[str],
    sink: Sink,
    *,
    env: Mapping[str, str] | None = None,
    stdin: AsyncIterator[bytes] | None = None,
    timeout: float | None = _TIMEOUT,
) -> Exit:
    command = Command(argv=list(argv), env=guest.environment(env), user="0", cwd=PROJECT_DIR)
    return await guest.agent.run(command, stdin=stdin, sink=sink, timeout=timeout)


async def check_output(
    guest: Guest, title: str, argv: Sequence[str], *, show_progress: bool = True, **options: Any
) -> bytes:
    """Return the output of a command that must succeed. With `show_progress`, its stderr is shown as progress."""
    action = title[0].lower() + title[1:]
    with progress.step(title) if show_progress else nullcontext(lambda line: None) as detail:
        output, tail = bytearray(), Tail(detail)

        def add(kind: int, data: bytes) -> None:
            if kind == STDERR:
                return tail.add(kind, data)
            output.extend(data)
            if len(output) > _MAX_OUTPUT_BYTES:
                raise LimitExceeded(f"{action} printed over {text.format_size(_MAX_OUTPUT_BYTES)}", "Print less.")
            return None

        ended = await run(guest, argv, add, **options)
    if ended.timed_out:
        raise LabFailed(f"{action} took too long{tail}", "Raise cpus or ready_timeout.")
    if ended.status:
        hint = "Raise memory_mib." if ended.out_of_memory else "Fix the recipe."
        hint = "Raise disk_mib." if "no space left on device" in str(tail).lower() else hint
        raise LabFailed(f"{action} failed with {ended.status}{tail}", hint)
    return bytes(output)


async def copy_project(guest: Guest, archive: Path) -> None:
    async def chunks() -> AsyncIterator[bytes]:
        with archive.open("rb") as file:
            while data := await tasks.in_thread(file.read, CHUNK_SIZE):
                yield data

    await check_output(guest, "Copying the project", ["tar", "--extract", "--touch"], stdin=chunks())


def compose_command(files: Sequence[str], *arguments: str) -> list[str]:
    """Return an argv that runs Compose directly, because going through `docker` doubles its start-up time."""
    flags = (word for each in files for word in ("--file", each))
    return ["/usr/libexec/docker/cli-plugins/docker-compose", "--ansi", "never", *flags, *arguments]


def exec_command(
    container: Container, command: Sequence[str], env: Mapping[str, str], **flags: str | bool | None
) -> tuple[list[str], dict[str, str]]:
    """Return the argv and environment for `docker exec`. The argv is audited, so it holds no variable's value."""
    given = [f"--{name}" if value is True else f"--{name}={value}" for name, value in flags.items() if value]
    # Docker's default detach keys would take Ctrl-P from the shell.
    words = [*given, "--detach-keys=ctrl-@,ctrl-@,ctrl-@", container.id, *command]
    if not env:
        return ["docker", "exec", *words], {}
    assignments = " ".join(f'--env "{name}=$FUMEHOOD_{name}"' for name in map(variable_name, env))
    passed = {f"FUMEHOOD_{name}": value for name, value in env.items()}
    return ["sh", "-c", f'exec docker exec {assignments} "$@"', "docker", *words], passed


async def hang_up(guest: Guest, terminal: str) -> None:
    """Send SIGHUP to a terminal's command in its container, where it runs on after `docker exec` is killed."""
    await run(guest, ["sh", "-c", _HANG_UP, "sh", f"{TERMINAL_VARIABLE}={terminal}"], discard)


def logs_command(container: Container, tail: int | None = None) -> list[str]:
    """Return an argv that prints both of a container's log streams to stdout."""
    words = ["logs", "--timestamps", f"--tail={'all' if tail is None else tail}", container.id]
    return ["sh", "-c", 'exec docker "$@" 2>&1', "docker", *words]


async def containers(guest: Guest) -> list[Container]:
    """List Compose's containers by name. This uses curl, which starts in a tenth of the time that `docker` takes."""
    argv = ["curl", "--silent", "--show-error", "--fail", "--unix-socket", "/run/docker.sock", "--noproxy", "*"]
    argv.append("http://docker/containers/json?all=1")
    output = await check_output(guest, "Asking Docker", argv, show_progress=False)
    try:
        by_id = {each["Id"]: each for each in json.loads(output)}
        services = (each for each in by_id.values() if each["Labels"].get("com.docker.compose.oneoff") == "False")
        return sorted((_container(each, by_id) for each in services), key=lambda each: each.name)
    except (msgspec.ValidationError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise LabFailed("Docker's list of containers is invalid", "Reset the lab.") from None


def _container(fields: Any, by_id: Mapping[str, Any]) -> Container:
    name, service = fields["Names"][0].removeprefix("/"), fields["Labels"]["com.docker.compose.service"]
    network_owner = by_id.get(fields["HostConfig"]["NetworkMode"].removeprefix("container:"), fields)
    addresses = filter(None, (each["IPAddress"] for each in network_owner["NetworkSettings"]["Networks"].values()))
    address = "127.0.0.1" if network_owner["HostConfig"]["NetworkMode"] == "host" else next(addresses, None)
    status, address = text.printable(fields["Status"][:100]), address and str(IPv4Address(address))
    return msgspec.convert((fields["Id"], name, service, fields["State"], status, address), Container)


class ContainerCache:
    """A lab's containers. They are cached for a few seconds, because one web page makes many requests."""

    def __init__(self) -> None:
        self._containers: list[Container] = []
        self._expires = 0.0

    def clear(self) -> None:
        self._expires = 0.0

    async def refresh(self, guest: Guest) -> list[Container]:
        self._containers, self._expires = await containers(guest), time.monotonic() + _CACHE_SECONDS
        return self._containers

    async def running(self, guest: Guest, service: str) -> Container:
        """Return the service's first running container. A miss in the cache is checked with Docker."""
        for is_fresh in (False, True) if time.monotonic() < self._expires else (True,):
            listed = await self.refresh(guest) if is_fresh else self._containers
            with suppress(StopIteration):
                return next(each for each in listed if (each.service, each.state) == (service, "running"))
        raise Conflict(f"the service {service} is not running", "See its logs, or reset the lab.")

    @asynccontextmanager
    async def connect(self, guest: Guest, service: str, port: int) -> AsyncIterator[Channel]:
        if not (address := (await self.running(guest, service)).address):
            raise ConnectionRefusedError
        async with guest.agent.connect(port, address) as channel:
            yield channel
