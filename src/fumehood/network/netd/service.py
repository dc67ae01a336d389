"""netd's server. It authenticates each caller, reads one line of JSON and replies with one."""

import asyncio
import hashlib
import json
import os
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any, Protocol

from fumehood._util import locks, programs, tasks
from fumehood.model.errors import BackendUnavailable, FumehoodError, InvalidInput
from fumehood.network import channels
from fumehood.network.netd import requests
from fumehood.network.netd.networks import Networks, Owner, check_forwarding, log
from fumehood.network.netd.requests import Request, Shape

_MAX_CALLERS = 64
_TIMEOUT = 10
_MAX_FDS = 4
_REAP_INTERVAL = 1
_SO_PEERGROUPS = 59


class Jails(Protocol):
    """Starts Firecracker's jailer for callers. `backends/firecracker/delegated.py` implements it."""

    version: str

    def start(self, directory: Path, shape: Shape, uid: int, fds: list[int], namespace: Path | None) -> int: ...

    def reap(self) -> None: ...


async def serve(
    path: Path, group: int, pool: IPv4Network, on_ready: Callable[[], None], jails: Jails | None = None
) -> None:
    """Serve until cancelled. Networks and jails survive that, and the next netd adopts the networks."""
    _check_host()
    if not jails:  # With a jailer, netd is useful even on a host that does not forward.
        check_forwarding()
    with _locked_directory(path.with_name(f"{path.name}.networks")) as directory:
        service = _Service(Networks(directory, pool), group, jails, directory)
        await tasks.in_thread(service.networks.reconcile)
        with _listening(path, group) as listener:
            on_ready()
            async with tasks.group() as background:
                background.create_task(service.reap())
                await channels.serve(listener, service.answer, lambda: _MAX_CALLERS)


def _check_host() -> None:
    if os.geteuid() != 0:
        raise BackendUnavailable("netd must run as root", "Run `sudo fumehood netd`, or install its systemd unit.")
    for name in ("nft", "ip"):
        programs.require(name)


@contextmanager
def _locked_directory(path: Path) -> Iterator[Path]:
    with suppress(FileExistsError):
        path.parent.mkdir(parents=True)
        path.parent.chmod(0o755)
    for status in (each.stat() for each in path.resolve().parents):
        if status.st_uid != 0 or (status.st_mode & 0o022 and not status.st_mode & 0o1000):
            raise InvalidInput(f"{path.parent} is not safe from other users", "Use one that only root can write.")
    path.mkdir(mode=0o700, exist_ok=True)
    with locks.descriptor(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW) as fd:
        if os.fstat(fd).st_uid != 0 or not locks.try_lock(fd):
            raise BackendUnavailable(f"another netd or another user has {path}", "Use that netd, or stop it.")
        yield path


@contextmanager
def _listening(path: Path, group: int) -> Iterator[socket.socket]:
    if path.is_socket():
        path.unlink()
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(str(path))
        except OSError as error:
            raise InvalidInput(f"cannot listen at {path}: {error}", "Give --socket a short, unused path.") from None
        try:
            os.chown(path, 0, group)
            path.chmod(0o660)
            listener.listen(1024)
            yield listener
        finally:
            path.unlink(missing_ok=True)


class _Service:
    def __init__(self, networks: Networks, group: int, jails: Jails | None, directory: Path) -> None:
        self.networks, self._group, self._jails, self._directory = networks, group, jails, directory
        self._lock = asyncio.Lock()

    async def reap(self) -> None:
        while True:
            await asyncio.sleep(_REAP_INTERVAL)
            try:
                async with self._lock:
                    if self._jails:
                        self._jails.reap()
                    await tasks.in_thread(self.networks.reap)
            except (FumehoodError, OSError) as error:
                log.warning("cannot remove a network whose owner has exited: %s", error)

    async def answer(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        reply: dict[str, Any]
        with ExitStack() as stack, suppress(OSError):
            try:
                caller = self._caller(connection)
                line, sent = await _read_line(connection, stack)
                if not line:
                    return  # The caller only checked that netd is listening.
                request = requests.parse(line)
                async with self._lock:
                    reply, fds = await tasks.in_thread(self._perform, request, caller, sent, stack)
            except (FumehoodError, OSError) as error:
                failure = error if isinstance(error, FumehoodError) else BackendUnavailable(f"netd failed: {error!r}")
                log.warning("refused a request: %s", failure.cause)
                reply, fds = {"error": type(failure).__name__, "cause": failure.cause, "hint": failure.hint}, {}
            line = json.dumps(reply | {"fds": list(fds)}).encode() + b"\n"
            socket.send_fds(connection, [line[:1]], list(fds.values()))
            stack.close()  # Close the tap before the reply is complete, since a VMM cannot open it until then.
            async with asyncio.timeout(_TIMEOUT):
                await asyncio.get_running_loop().sock_sendall(connection, line[1:])

    def _perform(
        self, request: Request, caller: Owner, sent: list[int], stack: ExitStack
    ) -> tuple[dict[str, Any], dict[str, int]]:
        if request.op == "ping" and self._jails:
            return {"jailer": self._jails.version}, {}
        if not (request.shape and request.id):
            return self.networks.answer(request, caller, stack)
        if not self._jails:
            raise BackendUnavailable("this netd starts no jailer", "Start it with --jailer.")
        # The cgroup gets this name too. It includes the uid, so that no other user can take it first.
        directory = self._directory / hashlib.sha256(f"{caller.uid} {request.id}".encode()).hexdigest()[:12]
        if directory.exists():
            raise InvalidInput(f"there is a jail for {request.id} already", "Use another id.")
        namespace = self.networks.namespace_of(request.id, caller) if request.has_nic else None
        pid = self._jails.start(directory, request.shape, caller.uid, sent, namespace)
        log.info("jailed %s for uid %d", request.id, caller.uid)
        return {"pid": pid}, {}

    def _caller(self, connection: socket.socket) -> Owner:
        """Identify and authorize the caller. The socket's mode does this too, but can be changed by mistake."""
        pid, uid, gid = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        others = memoryview(connection.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)).cast("I")
        if uid != 0 and self._group not in (gid, *others):
            raise BackendUnavailable(f"netd does not serve uid {uid}", "Add this user to the group of netd's --group.")
        if (started := programs.start_time(pid)) is None:
            raise BackendUnavailable("netd cannot see the calling process", "Run netd in the host's pid namespace.")
        return Owner(uid, pid, started)


async def _read_line(connection: socket.socket, stack: ExitStack) -> tuple[bytes, list[int]]:
    """Read a request, and the descriptors that arrive with its first byte."""
    async with asyncio.timeout(_TIMEOUT):
        await tasks.readable(connection.fileno())
        first, fds, _, _ = socket.recv_fds(connection, 1, _MAX_FDS)
        for fd in fds:
            stack.callback(os.close, fd)
        line = bytearray(first)
        while not line.endswith(b"\n") and (data := await asyncio.get_running_loop().sock_recv(connection, 1 << 16)):
            line += data
            if len(line) > requests.MAX_BYTES:
                raise InvalidInput("the request is too long", f"The limit is {requests.MAX_BYTES >> 20} MiB.")
    return bytes(line), fds
