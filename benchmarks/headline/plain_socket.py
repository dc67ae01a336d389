"""The floor for a large file: a Unix socket from this process to a C program that copies to or from a sandbox's file.

It has no frames, no flow control and no agent. A forwarded port would not be a floor, since the agent relays it.

- On `process`, the program listens in the sandbox's file system, which the host reaches through /proc.
- On `gvisor`, `runsc exec` gives the program one end of a socket pair.
- On `qemu`, the socket leads to a second virtio-serial port, which is the kind of device that the agent has. A template
  has no room for it, so this sandbox is booted.
"""

import asyncio
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import fumehood
from benchmarks.headline import native
from benchmarks.race import BACKENDS
from fumehood.backends.gvisor import bundle
from fumehood.backends.host import sockets
from fumehood.backends.qemu import arguments, qmp
from fumehood.guest.rootfs import ROOT
from tests import support

_FILE, _SOCKET = "/workspace/plain", "/workspace/socket"


class PlainSocket:
    def __init__(self, connection, size):
        self._connection, self._size = connection, size
        connection.setblocking(True)
        self._wait()

    def _wait(self):
        assert self._connection.recv(1) == b"."

    def write(self, content):
        self._connection.sendall(b"w")
        self._connection.sendall(content)
        self._wait()

    def read(self):
        self._connection.sendall(b"r")
        content = self._connection.recv(self._size, socket.MSG_WAITALL)
        self._wait()
        return content

    def remove(self):
        self._connection.sendall(b"d")
        self._wait()


def _through_proc(sb, resources, program, size, stack):
    sb.spawn([program, _FILE, size, "listen", _SOCKET])
    support.wait_until(lambda: sb.files.exists(_SOCKET))
    return sockets.connect(Path(f"/proc/{resources.pid}/root{ROOT}{_SOCKET}"))


def _through_runsc(sb, resources, program, size, stack):
    command = [*bundle.inside(resources.pid), *bundle.RUNSC, "exec", bundle.NAME, ROOT + program, ROOT + _FILE, size]
    ours, theirs = socket.socketpair()
    with theirs:
        stack.enter_context(subprocess.Popen(command, stdin=theirs))
    return ours


def _through_a_port(sb, resources, program, size, stack):
    ours, theirs = socket.socketpair()
    backend = {"type": "socket", "data": {"addr": {"type": "fd", "data": {"str": "plain"}}, "server": False}}
    commands = [("getfd", {"fdname": "plain"}), ("chardev-add", {"id": "plain", "backend": backend})]
    commands.append(("device_add", {"driver": "virtserialport", "chardev": "plain", "nr": 2}))
    with theirs:
        asyncio.run(qmp._execute(resources.path / "monitor", commands, [theirs.fileno()]))
    support.wait_until(lambda: sb.exec("mknod /dev/plain c $(tr : ' ' </sys/class/virtio-ports/vport0p2/dev)").ok)
    sb.spawn([program, _FILE, size, "open", "/dev/plain"])
    return ours


def _with_a_spare_port(*given, machine=arguments.machine, **named):
    return [word.replace("max_ports=2", "max_ports=3") for word in machine(*given, **named)]


@contextmanager
def sandbox(backend, size, options):
    """Yield a sandbox, and a `PlainSocket` into it for a file of that size."""
    connect = {"process": _through_proc, "gvisor": _through_runsc, "qemu": _through_a_port}[backend]
    with ExitStack() as stack:
        with mock.patch.object(arguments, "machine", _with_a_spare_port):
            sb = stack.enter_context(fumehood.Sandbox(**BACKENDS[backend], **options, cold=backend == "qemu"))
        resources = sb._inner._controller._guest.machine.resources
        connection = stack.enter_context(connect(sb, resources, native.install(sb, "socket_end"), str(size), stack))
        yield sb, PlainSocket(connection, size)
