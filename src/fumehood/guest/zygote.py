"""A process that forks an agent for each `process` sandbox of a pool, which saves starting Python each time.

It never sees a workload or its data. Each agent gets new namespaces of every kind.
`backends/zygote.py` is the host's side.
"""

import gc
import os
import struct
from collections.abc import Callable

from fumehood.guest import linux, process
from fumehood.guest.minimal_imports import signal, socket
from fumehood.wire import frames
from fumehood.wire.frames import Message

_MAX_REQUEST, _MAX_FDS = 4096, 16


def serve(run_agent: Callable[[Message], None]) -> None:
    """Serve the socket on standard input until it closes. A request is an agent's configuration and descriptors."""
    host = socket.socket(fileno=0)
    own_namespace = os.open("/proc/self/ns/pid", os.O_RDONLY)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel then reaps the agents.
    gc.freeze()
    while True:
        request, rights, *_ = host.recvmsg(_MAX_REQUEST, socket.CMSG_SPACE(4 * _MAX_FDS))
        if not request:
            return
        fds = [fd for (fd,) in struct.iter_unpack("i", rights[0][2])]
        linux.unshare(linux.CLONE_NEWPID)
        if os.fork() == 0:
            try:
                host.send(b".")  # The kernel attaches this process's pid, as the host sees it.
                host.detach()
                os.close(own_namespace)
                config = frames.load_message(request, _MAX_REQUEST)
                _become_agent(config, fds)
                run_agent(config)
            finally:
                os._exit(1)
        linux.setns(own_namespace)
        for fd in fds:
            os.close(fd)


def _become_agent(config: Message, fds: list[int]) -> None:
    """Reach the state in which bubblewrap would have started an agent."""
    for fd, number in zip(fds, (0, 1, 2, *config["inherited"]), strict=True):
        os.dup2(fd, number)
        os.close(fd)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    linux.unshare(linux.CLONE_NEWNS)
    if not config["ids"]:  # With a range of ids, every agent makes its other namespaces itself.
        process.enter_nested_namespaces()
