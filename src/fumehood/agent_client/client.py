"""`AgentClient`: everything that the host can ask of an agent."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

from fumehood.agent_client import calls, messages
from fumehood.agent_client.calls import Call, Chunks, Sink, discard
from fumehood.agent_client.connection import Connection
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import Attach, Command, CommandStatus, Exit, protocol_error
from fumehood.agent_client.sinks import Lines
from fumehood.agent_client.tcp import TcpStream
from fumehood.wire.frames import Message

_MAX_LISTED = 10_000


class AgentClient:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    async def run(
        self,
        command: Command | Attach,
        stdin: Chunks | None = None,
        sink: Sink = discard,
        timeout: float | None = None,
        on_open: Callable[[Call], object] = discard,
    ) -> Exit:
        """Run a command to its end, or kill it after `timeout`."""
        return await calls.perform(self.connection, messages.encode(command), stdin, sink, timeout, on_open)

    @contextmanager
    def open(self, command: Command | Attach) -> Iterator[Call]:
        """Start a command. Leaving the block kills it, unless it has been detached."""
        with self.connection.open(messages.encode(command)) as stream:
            yield Call(stream)

    async def commands(self) -> list[CommandStatus]:
        """List the commands that are running, and those that have ended with nobody attached."""

        def add(message: Message) -> None:
            found.append(messages.decode(message, CommandStatus, "a process's description"))
            if len(found) > _MAX_LISTED:
                raise protocol_error("it lists too many processes")

        found: list[CommandStatus] = []
        await calls.transfer(self.connection, {"op": "processes"}, None, Lines(add), 60)
        return found

    def files(self, user: str = "0", cwd: str = "/", *, is_confined: bool = False) -> FileClient:
        return FileClient(self.connection, user, cwd, is_confined)

    @asynccontextmanager
    async def connect(self, port: int, address: str | None = None) -> AsyncIterator[TcpStream]:
        """Connect to a port in the sandbox, by default on its loopback. Raises `ConnectionRefusedError`."""
        request = {"op": "connect", "port": port} | ({"address": address} if address else {})
        with self.connection.open(request) as stream:
            if not isinstance((await stream.receive()).message.get("connected"), dict):
                raise ConnectionRefusedError
            yield TcpStream(stream)
