"""The agent's side of `python_forker.py`, a Python that starts once for a submission and forks for each case.

It has no more rights than a case. Its cases share its namespaces, so it is replaced as soon as one leaves anything.
"""

import os
import select
import struct
from collections.abc import Callable

from fumehood.guest import process_list
from fumehood.guest.exits import Exits
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import socket
from fumehood.guest.workload import Group
from fumehood.wire.frames import Message

SCRATCH_DIRECTORIES = (b"/tmp", b"/dev/shm")

_REPLY = struct.Struct("idq")  # A wait status, the CPU time and the peak memory.
_EXIT_TIMEOUT = 30


class ForkServer:
    def __init__(self, loop: Loop, exits: Exits, request: Message, group: Group) -> None:
        self._loop, self._exits, self._request, self.group = loop, exits, _without_limit(request), group
        self._channel, self.its_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.pid = 0
        self.is_killed = False
        self.is_serving = True  # False once it has died, or has fallen back on running the script itself.
        # Gets a case's exit status, and its CPU time and peak memory unless it is this process that has exited.
        self.on_end: Callable[[int, tuple[float, int] | None], None] | None = None

    def watch(self, pid: int) -> None:
        self.pid = pid
        self.its_end.close()
        self._channel.setblocking(False)
        self._loop.watch(self._channel.fileno(), select.EPOLLIN, self._on_reply)
        self._exits.watch(pid, self._on_exit)

    def can_run(self, request: Message, members: list[int]) -> bool:
        """Return whether the next case would find nothing of an earlier one."""
        if not self.is_serving or self.on_end or members != [self.pid] or _without_limit(request) != self._request:
            return False
        if self.is_killed or self.group.was_out_of_memory(0):  # The next case would be blamed for either.
            return False
        scratch, shared_memory = (b"/proc/%d/root%b" % (self.pid, each) for each in SCRATCH_DIRECTORIES)
        links = {os.fsencode(name): os.fsencode(f"{request['cwd']}/{name}") for name in request.get("links", ())}
        try:
            found = {name: os.readlink(b"%b/%b" % (scratch, name)) for name in os.listdir(scratch)}
            return found == links and not os.listdir(shared_memory)
        except OSError:
            return False

    def fork(self, fds: tuple[int, ...]) -> None:
        self._channel.sendmsg([b"."], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, struct.pack("3i", *fds))])

    def stop(self) -> None:
        if self.pid:
            process_list.kill_one(self.pid)
            self._exits.wait(self.pid, _EXIT_TIMEOUT)

    def _on_reply(self) -> None:
        try:
            reply = self._channel.recv(_REPLY.size)
        except BlockingIOError:
            return
        except OSError:
            reply = b""
        if len(reply) != _REPLY.size:
            self._close_channel()
            return
        status, cpu_time, peak_memory = _REPLY.unpack(reply)
        self._end_case(os.waitstatus_to_exitcode(status), (cpu_time, peak_memory))

    def _on_exit(self, status: int) -> None:
        if self.is_serving:
            self._on_reply()
        self._close_channel()
        self._end_case(status, None)
        os.waitpid(self.pid, 0)
        self.pid = 0
        self.group.release()

    def _end_case(self, status: int, usage: tuple[float, int] | None) -> None:
        on_end, self.on_end = self.on_end, None
        if on_end:
            on_end(status, usage)

    def _close_channel(self) -> None:
        if self.is_serving:
            self.is_serving = False
            self._loop.ignore(self._channel.fileno())
            self._channel.close()


def _without_limit(request: Message) -> Message:
    return request | {"output_limit": None}
