"""Worker processes that each run one module at a time. A few idle ones are kept, since they are slow to start."""

import asyncio
import atexit
import json
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from fumehood._util import syscalls, tasks
from fumehood.backends.host import processes
from fumehood.model import text
from fumehood.model.errors import InvalidInput, SandboxGone
from fumehood.model.result import Usage
from fumehood.storage.store import Store

_MAX_IDLE = 4
_MAX_REPLY = 64 << 10
_SCRIPT = Path(__file__).with_name("worker.py")

Message = dict[str, Any]

_idle: list["Worker"] = []
_alive: set["Worker"] = set()


class Worker:
    def __init__(self, cache: Path) -> None:
        self.cache = cache
        self.is_busy = False
        self._loaded: tuple[bytes, bool] | None = None
        self._cpu_before = 0.0
        self._socket, worker_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        with worker_end:
            # The worker inherits only the import path, which it needs to find wasmtime.
            command = [sys.executable, "-IS", str(_SCRIPT), str(cache), *(os.path.abspath(path) for path in sys.path)]
            libraries = {name: value for name, value in os.environ.items() if name == "LD_LIBRARY_PATH"}
            null, pipe = subprocess.DEVNULL, subprocess.PIPE
            self._process = subprocess.Popen(
                command, stdin=worker_end.fileno(), stdout=null, stderr=pipe, cwd="/", env=libraries, process_group=0
            )
        _alive.add(self)

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    async def load(self, module: bytes, name: str, *, metered: bool) -> None:
        if self._loaded != (module, metered):
            self._loaded = None
            if refusal := (await self.request({"op": "load", "metered": metered}, attachment=module)).get("refused"):
                hint = "It must be a WASI preview 1 command, such as clang's --target=wasm32-wasi makes."
                raise InvalidInput(f"{name} cannot run: {text.printable(refusal)}", hint)
            self._loaded = module, metered

    async def request(self, request: Message, fds: Sequence[int] = (), attachment: bytes = b"") -> Message:
        """Send a request and wait for the reply. The request travels in a memfd, so sending it never blocks."""
        self.is_busy = True
        try:
            with open(syscalls.memfd_create("request"), "wb") as file:
                file.write(json.dumps(request).encode() + b"\n")
                file.write(attachment)
                file.seek(0)
                socket.send_fds(self._socket, [b"."], [file.fileno(), *fds])
            data = await asyncio.get_running_loop().sock_recv(self._socket, _MAX_REPLY)
        except ConnectionError:
            data = b""
        if not data:
            stderr = text.printable((await tasks.in_thread(self.end)).decode(errors="replace"))[-2000:]
            hint = "The module may need too much memory to compile, or the worker was killed."
            raise SandboxGone(f"wasmtime's worker died with status {self._process.returncode}\n{stderr}".strip(), hint)
        reply: Message = json.loads(data)
        self.is_busy, self._cpu_before = False, reply["cpu_time_in_all"]
        return reply

    def usage_of_this_request(self) -> Usage:
        so_far = processes.usage(self._process.pid, memory="RssAnon") if self.is_alive else Usage()
        return Usage(cpu_time=max(0.0, so_far.cpu_time - self._cpu_before), peak_memory_bytes=so_far.peak_memory_bytes)

    def end(self) -> bytes:
        """Kill the worker, and return what it wrote to standard error. Repeated calls are safe."""
        if self not in _alive:
            return b""
        _alive.discard(self)
        self._socket.close()
        self._process.kill()
        return self._process.communicate()[1]

    def disown(self) -> None:
        """Drop the worker in a forked child, whose copy of the socket would otherwise keep it alive."""
        self._socket.close()
        self._process.returncode = 0
        assert self._process.stderr is not None
        self._process.stderr.close()


@asynccontextmanager
async def borrowed(store: Store) -> AsyncIterator[Worker]:
    worker = _take_idle(store.directory("modules")) or Worker(store.directory("modules"))
    try:
        yield worker
    finally:
        if worker.is_busy or len(_idle) >= _MAX_IDLE:
            await tasks.in_thread(worker.end)
        else:
            _idle.append(worker)


def _take_idle(cache: Path) -> Worker | None:
    while True:
        try:
            worker = _idle.pop()  # Another thread may take the last one at any moment.
        except IndexError:
            return None
        if worker.cache == cache and worker.is_alive:
            return worker
        worker.end()


@atexit.register
def end_idle() -> None:
    _take_idle(Path())


def _after_a_fork() -> None:
    _idle.clear()
    while _alive:
        _alive.pop().disown()


os.register_at_fork(after_in_child=_after_a_fork)
