"""Serves SSH on standard input and output: commands, terminals and port forwards.

It asks for no password or key. Only the process that started it can talk to it, and it has that process's own rights.
"""

import asyncio
import os
import posixpath
import signal
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import asyncssh

from fumehood._util import tasks
from fumehood.agent_client import ssh_agent
from fumehood.integrations.ssh.sftp import SftpServer
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.sandbox import process
from fumehood.sandbox.exec import program
from fumehood.sandbox.process import Process
from fumehood.sandbox.sandbox import Sandbox

HOST_KEY_ALIAS = "fumehood"

_READ_SIZE = 256 << 10
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
# As sshd does, this runs a command in the user's shell.
_COMMAND = 'shell=$(command -v bash || echo sh); export SHELL=$shell; exec "$shell" "$@"'


def _host_key(home: Path) -> asyncssh.SSHKey:
    if not (path := home / "ssh/host_key").exists():
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.mkdir(mode=0o700, exist_ok=True)
        asyncssh.generate_private_key("ssh-ed25519").write_private_key(new := path.with_suffix(f".{os.getpid()}"))
        with suppress(FileExistsError):  # Another process was first.
            os.link(new, path)
        new.unlink()
    return asyncssh.read_private_key(path)


def known_hosts(home: Path) -> Path:
    """Return the path of a file that tells OpenSSH the server's key."""
    line, path = f"{HOST_KEY_ALIAS} ".encode() + _host_key(home).export_public_key(), home / "ssh/known_hosts"
    if not path.exists() or path.read_bytes() != line:
        path.write_bytes(line)
    return path


class _Server(asyncssh.SSHServer):
    def __init__(self, sandbox: Sandbox, user: str | None) -> None:
        self._sandbox, self._user = sandbox, user

    def begin_auth(self, username: str) -> bool:
        return False

    def connection_requested(self, dest_host: str, dest_port: int, orig_host: str, orig_port: int) -> Any:
        """Forward to a port of the sandbox. Any other host is refused, since the connection would be this host's."""
        if dest_host not in _LOOPBACK:
            return False

        async def relay(reader: asyncssh.SSHReader[bytes], writer: asyncssh.SSHWriter[bytes]) -> None:
            async def send() -> None:
                while data := await reader.read(_READ_SIZE):
                    await stream.write(data)
                await stream.finish()

            with suppress(FumehoodError, OSError, asyncssh.Error):
                async with (
                    self._sandbox._controller.use() as guest,
                    guest.agent.connect(dest_port) as stream,
                    tasks.background(send()) as sending,
                ):
                    while data := await stream.read():
                        writer.write(data)
                        await writer.drain()
                    writer.write_eof()
                    await sending
            writer.close()

        return relay

    async def run(self, client: asyncssh.SSHServerProcess[bytes]) -> None:
        try:
            async with (
                self._spawn(client) as command,
                tasks.background(_send_input(client, command)),
                tasks.background(_relay(client, command)) as out,
                tasks.background(client.channel.wait_closed()) as hung_up,
            ):
                await tasks.first(out, hung_up)
                if not out.done():
                    return await command.kill("HUP") if command.tty else await command.kill()
                out.result()
            result = await command.wait()
        except FumehoodError as error:
            client.stderr.write(f"fumehood: {error}\n".encode())
            return client.exit(255)
        if result.signal:
            return client.exit_with_signal(signal.Signals(result.signal).name.removeprefix("SIG"))
        return client.exit(result.exit_code)

    @asynccontextmanager
    async def _spawn(self, client: asyncssh.SSHServerProcess[bytes]) -> AsyncIterator[Process]:
        controller, terminal = self._sandbox._controller, client.get_terminal_type()
        argv = ["sh", "-c", _COMMAND, "sh", *(["-c", client.command] if client.command else [])]
        env = {name: value for name, value in client.env.items() if name == "LANG" or name.startswith("LC_")}
        env |= {"TERM": terminal} if terminal else {}
        columns, rows, *_ = client.get_terminal_size()
        size = None if terminal is None else [rows or 24, columns or 80]
        async with AsyncExitStack() as stack:
            if agent_socket := client.channel.get_agent_path():  # Only a client that was given -A has one.
                guest = await stack.enter_async_context(controller.use())
                forwarding = ssh_agent.forwarding(guest.files(self._user or controller.options.user), agent_socket)
                env["SSH_AUTH_SOCK"] = await stack.enter_async_context(forwarding)
            given = {"env": env, "user": self._user, "max_output_bytes": 0}
            request = controller.request(program.from_command(argv), given)
            yield await process.spawn(controller, request, tty=size, outlives_client=False)


async def _relay(client: asyncssh.SSHServerProcess[bytes], command: Process) -> None:
    async for output in command:
        (stream := client.stdout if output.stream == "stdout" else client.stderr).write(output.data)
        await stream.drain()


async def _send_input(client: asyncssh.SSHServerProcess[bytes], command: Process) -> None:
    while True:
        with suppress(InvalidInput, asyncssh.BreakReceived):  # The command may have closed its input.
            try:
                if not (data := await client.stdin.read(_READ_SIZE)):
                    break
                await command.write(data)
            except asyncssh.TerminalSizeChanged as change:
                await command.resize(change.height, change.width)
            except asyncssh.SignalReceived as received:
                await command.kill(received.signal)
    await command.close_stdin()


async def _bridge(connection: socket.socket) -> None:
    """Join standard input and output to a socket, which is what asyncssh serves."""
    loop = asyncio.get_running_loop()

    async def inward() -> None:
        while True:
            await tasks.readable(0)
            if not (data := os.read(0, _READ_SIZE)):
                return
            await loop.sock_sendall(connection, data)

    async def outward() -> None:
        os.set_blocking(1, False)
        while data := memoryview(await loop.sock_recv(connection, _READ_SIZE)):
            while data:
                await tasks.writable(1)
                data = data[os.write(1, data) :]

    with suppress(ConnectionError):
        await tasks.until_one_ends(inward(), outward())


async def serve(sandbox: Sandbox, home: Path, user: str | None) -> None:
    """Serve one connection, until the client leaves."""
    async with sandbox._controller.use() as guest:
        workdir = posixpath.normpath(guest.image.workdir)
    server, (ours, theirs) = _Server(sandbox, user), socket.socketpair()
    ours.setblocking(False)
    with ours:
        async with tasks.background(_bridge(ours)) as bridge:
            connection = await asyncssh.run_server(
                theirs,
                server_factory=lambda: server,
                server_host_keys=[_host_key(home)],
                process_factory=server.run,
                sftp_factory=lambda channel: SftpServer(channel, sandbox._controller, user, workdir),
                encoding=None,
                line_editor=False,
                agent_forwarding=True,
                gss_host=None,
                config=None,
            )
            await bridge
            connection.close()
            await connection.wait_closed()
