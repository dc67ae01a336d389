"""Docker and Compose inside a guest. All that they say is the guest's word."""

import json
import re
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext, suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any, NamedTuple

from fumehood._util import progress, tasks
from fumehood._util.progress import Detail
from fumehood.agent_client.calls import STDERR, Sink
from fumehood.agent_client.messages import Command, Exit
from fumehood.agent_client.sinks import Tail
from fumehood.images.files.tree import CHUNK_SIZE
from fumehood.labs.recipe import variable_name
from fumehood.model import text
from fumehood.model.errors import Conflict, LabFailed, LimitExceeded
from fumehood.network.channels import Channel
from fumehood.sandbox.guest import Guest

TOP = "/lab"

_MAX_ANSWER = 4 << 20
_PATIENCE = 300.0
_CONTAINERS_LAST = 5.0


class Container(NamedTuple):
    """`status` is Docker's phrase, such as `Up 3 seconds (healthy)`."""

    id: str
    name: str
    service: str
    state: str
    status: str
    address: str | None


async def file_chunks(path: Path) -> AsyncIterator[bytes]:
    with path.open("rb") as file:
        while data := await tasks.in_thread(file.read, CHUNK_SIZE):
            yield data


async def run(
    guest: Guest,
    argv: Sequence[str],
    sink: Sink,
    *,
    env: Mapping[str, str] | None = None,
    stdin: AsyncIterator[bytes] | None = None,
    timeout: float | None = _PATIENCE,
) -> Exit:
    command = Command(argv=list(argv), env=guest.environment(env), user="0", cwd=TOP)
    return await guest.agent.run(command, stdin=stdin, sink=sink, timeout=timeout)


async def ask(guest: Guest, title: str, argv: Sequence[str], *, is_shown: bool = True, **options: Any) -> bytes:
    """The output of a command that must succeed. With `is_shown`, its errors are the progress."""
    showing: AbstractContextManager[Detail] = progress.step(title) if is_shown else nullcontext(lambda line: None)
    with showing as detail:
        answer, tail = bytearray(), Tail(detail)

        def add(kind: int, data: bytes) -> None:
            if kind == STDERR:
                return tail.add(kind, data)
            answer.extend(data)
            if len(answer) > _MAX_ANSWER:
                raise LimitExceeded(f"{_lowered(title)} printed over {text.format_size(_MAX_ANSWER)}", "Print less.")
            return None

        ending = await run(guest, argv, add, **options)
    if ending.timed_out:
        raise LabFailed(f"{_lowered(title)} took too long{tail}", "Raise cpus or ready_timeout.")
    if ending.status:
        hint = "Raise memory_mib." if ending.out_of_memory else "Mend the recipe."
        hint = "Raise disk_mib." if "no space left on device" in str(tail).lower() else hint
        raise LabFailed(f"{_lowered(title)} failed with {ending.status}{tail}", hint)
    return bytes(answer)


def _lowered(title: str) -> str:
    return title[0].lower() + title[1:]


async def put_project(guest: Guest, archive: Path) -> None:
    await ask(guest, "Copying the project", ["tar", "--extract", "--touch"], stdin=file_chunks(archive))


def compose(files: Sequence[str], *words: str) -> list[str]:
    """Not through `docker`, which would take as long again to start."""
    named = (word for each in files for word in ("--file", each))
    return ["/usr/libexec/docker/cli-plugins/docker-compose", "--ansi", "never", *named, *words]


def exec_command(
    container: Container, command: Sequence[str], env: Mapping[str, str], **flags: str | bool | None
) -> tuple[list[str], dict[str, str]]:
    """The argv and the variables that run `command` there. No value is in the argv, which the audit log has."""
    given = [f"--{name}" if value is True else f"--{name}={value}" for name, value in flags.items() if value]
    # Docker's usual keys would take Ctrl-P from the shell.
    words = [*given, "--detach-keys=ctrl-@,ctrl-@,ctrl-@", container.id, *command]
    if not env:
        return ["docker", "exec", *words], {}
    assignments = " ".join(f'--env "{name}=$FUMEHOOD_{name}"' for name in map(variable_name, env))
    passed = {f"FUMEHOOD_{name}": value for name, value in env.items()}
    return ["sh", "-c", f'exec docker exec {assignments} "$@"', "docker", *words], passed


def logs_command(container: Container, tail: int | None = None) -> list[str]:
    """Both streams go to standard output."""
    words = ["logs", "--timestamps", f"--tail={'all' if tail is None else tail}", container.id]
    return ["sh", "-c", 'exec docker "$@" 2>&1', "docker", *words]


async def containers(guest: Guest) -> list[Container]:
    """Compose's, by name. curl starts in a tenth of the time that `docker` takes."""
    argv = ["curl", "--silent", "--show-error", "--fail", "--unix-socket", "/run/docker.sock", "--noproxy", "*"]
    answer = await ask(guest, "Asking Docker", [*argv, "http://docker/containers/json?all=1"], is_shown=False)
    try:
        listed = {each["Id"]: each for each in json.loads(answer)}
        own = (each for each in listed.values() if each["Labels"].get("com.docker.compose.oneoff") == "False")
        return sorted((_container(each, listed) for each in own), key=lambda each: each.name)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise LabFailed("Docker's list of containers is unsound", "Reset the lab.") from None


def _container(told: Any, listed: Mapping[str, Any]) -> Container:
    words = told["Id"], told["Names"][0].removeprefix("/"), told["Labels"]["com.docker.compose.service"], told["State"]
    if not all(re.fullmatch(r"\w[\w.-]{0,199}", word, re.ASCII) for word in words):
        raise ValueError
    networked = listed.get(told["HostConfig"]["NetworkMode"].removeprefix("container:"), told)
    addresses = filter(None, (each["IPAddress"] for each in networked["NetworkSettings"]["Networks"].values()))
    own = "127.0.0.1" if networked["HostConfig"]["NetworkMode"] == "host" else next(addresses, None)
    return Container(*words, text.printable(told["Status"][:100]), own and str(IPv4Address(own)))


class ContainerCache:
    """A lab's containers, which are remembered for a moment, since a page makes many requests."""

    def __init__(self) -> None:
        self._known: list[Container] = []
        self._until = 0.0

    def clear(self) -> None:
        self._until = 0.0

    async def refresh(self, guest: Guest) -> list[Container]:
        self._known, self._until = await containers(guest), time.monotonic() + _CONTAINERS_LAST
        return self._known

    async def running(self, guest: Guest, service: str) -> Container:
        """The first of its replicas."""
        for is_fresh in (False, True) if time.monotonic() < self._until else (True,):
            known = await self.refresh(guest) if is_fresh else self._known
            with suppress(StopIteration):
                return next(each for each in known if (each.service, each.state) == (service, "running"))
        raise Conflict(f"the service {service} is not running", "See its logs, or reset the lab.")

    @asynccontextmanager
    async def connect(self, guest: Guest, service: str, port: int) -> AsyncIterator[Channel]:
        if not (address := (await self.running(guest, service)).address):
            raise ConnectionRefusedError
        async with guest.agent.connect(port, address) as channel:
            yield channel
