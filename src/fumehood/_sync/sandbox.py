"""The blocking `Sandbox` and `Pool`, and what they give: each a shell over its namesake in `fumehood.aio`."""

import asyncio
import atexit
import concurrent.futures
import functools
import os
from collections import deque
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, Self, TypeVar, Unpack

from fumehood import aio
from fumehood._sync.run import relaying
from fumehood._util import portal
from fumehood._util.portal import Call
from fumehood.config.options import LiveArguments
from fumehood.model.errors import FumehoodError
from fumehood.model.policy import Network
from fumehood.model.result import Isolation, Output, Result
from fumehood.model.values import FileEvent, Snapshot, Source

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")


class _Closes(Protocol):
    async def close(self) -> None: ...


C = TypeVar("C", bound=_Closes)


class _Shell(Generic[T]):
    _inner: T

    @classmethod
    def _around(cls, inner: T) -> Self:
        shell = cls.__new__(cls)
        shell._inner = inner
        return shell


# A program that ends without closing them still has its volumes saved.
_unclosed: set[_Closes] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unclosed.clear)


@atexit.register
def _close_the_rest() -> None:
    with ExitStack() as stack:
        while _unclosed:
            stack.callback(_wait, _unclosed.pop().close())


class _Closable(_Shell[C]):
    def _keep(self, inner: C) -> Self:
        self._inner = inner
        _unclosed.add(inner)
        return self

    def close(self) -> None:
        """Destroy it. Closing again does nothing."""
        _unclosed.discard(self._inner)
        _wait(self._inner.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _wait(awaitable: Awaitable[T]) -> T:
    async def work() -> T:
        return await awaitable

    return Call().wait(work())


def _function(function: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    @functools.wraps(function)
    def blocking(*arguments: P.args, **options: P.kwargs) -> T:
        return relaying(options).wait(function(*arguments, **options))

    return blocking


def _giving(
    wrap: Callable[[T], U], method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]
) -> Callable[Concatenate[Any, P], U]:
    @functools.wraps(method)
    def blocking(shell: Any, /, *arguments: P.args, **options: P.kwargs) -> U:
        return wrap(_function(method)(shell._inner, *arguments, **options))

    return blocking


def _method(method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]) -> Callable[Concatenate[Any, P], T]:
    return _giving(lambda value: value, method)


def _attribute(name: str) -> Any:
    return property(lambda shell: getattr(shell._inner, name))


def _iterate(source: AsyncIterable[T]) -> Iterator[T]:
    items: Any = aiter(source)
    try:
        while (item := _wait(anext(items, None))) is not None:
            yield item
    finally:
        portal.start(_close(items))  # The collector may get here on any thread, so this must not wait.


async def _close(items: Any) -> None:
    await items.aclose()


class Process(_Shell[aio.Process]):
    __doc__ = aio.Process.__doc__

    pid: int = _attribute("pid")
    argv: tuple[str, ...] = _attribute("argv")
    tty: bool = _attribute("tty")
    running: bool = _attribute("running")
    write = _method(aio.Process.write)
    close_stdin = _method(aio.Process.close_stdin)
    resize = _method(aio.Process.resize)
    kill = _method(aio.Process.kill)
    wait = _method(aio.Process.wait)

    def __iter__(self) -> Iterator[Output]:
        return _iterate(self._inner)


class Watch(_Shell[aio.Watch]):
    __doc__ = aio.Watch.__doc__

    next = _method(aio.Watch.next)
    close = _method(aio.Watch.close)

    def __iter__(self) -> Iterator[FileEvent]:
        return iter(self.next, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Tunnel(_Shell[aio.Tunnel]):
    """A port on the host that leads to one in the sandbox, until it or the sandbox is closed."""

    host: str = _attribute("host")
    port: int = _attribute("port")
    url: str = _attribute("url")
    close = _method(aio.Tunnel.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Files(_Shell[aio.Files]):
    __doc__ = aio.Files.__doc__

    read = _method(aio.Files.read)
    read_text = _method(aio.Files.read_text)
    write = _method(aio.Files.write)
    stat = _method(aio.Files.stat)
    exists = _method(aio.Files.exists)
    list = _method(aio.Files.list)
    mkdir = _method(aio.Files.mkdir)
    move = _method(aio.Files.move)
    remove = _method(aio.Files.remove)
    upload = _method(aio.Files.upload)
    download = _method(aio.Files.download)

    def watch(self, path: str = ".", *, recursive: bool = True) -> Watch:
        """Changes to a file or under a directory, from now on."""
        return Watch._around(_wait(self._inner.watch(path, recursive=recursive)))


class Workspace(_Shell[aio.Workspace]):
    __doc__ = aio.Workspace.__doc__

    diff = _method(aio.Workspace.diff)
    apply = _method(aio.Workspace.apply)


class Interpreter(_Shell[aio.Interpreter]):
    __doc__ = aio.Interpreter.__doc__

    language: str = _attribute("language")
    name: str = _attribute("name")
    run = _method(aio.Interpreter.run)
    interrupt = _method(aio.Interpreter.interrupt)
    close = _method(aio.Interpreter.close)


class Sandbox(_Closable[aio.Sandbox]):
    """A sandbox that lives until it is closed, or its process ends. `docs/sandbox.md` has the options."""

    def __init__(self, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> None:
        self._keep(_wait(aio.Sandbox(snapshot=snapshot, **options)))

    id: str = _attribute("id")
    status: str = _attribute("status")
    backend: str = _attribute("backend")
    isolation: Isolation = _attribute("isolation")
    exec = _method(aio.Sandbox.exec)
    run = _method(aio.Sandbox.run)
    spawn = _giving(Process._around, aio.Sandbox.spawn)
    processes = _method(aio.Sandbox.processes)
    attach = _giving(Process._around, aio.Sandbox.attach)
    interpreter = _giving(Interpreter._around, aio.Sandbox.interpreter)
    snapshot = _method(aio.Sandbox.snapshot)
    rollback = _method(aio.Sandbox.rollback)
    pause = _method(aio.Sandbox.pause)
    resume = _method(aio.Sandbox.resume)
    extend = _method(aio.Sandbox.extend)
    save_volumes = _method(aio.Sandbox.save_volumes)
    network: Network | None = _attribute("network")
    set_network = _method(aio.Sandbox.set_network)
    connections = _method(aio.Sandbox.connections)

    def forward(self, port: int, *, host_port: int = 0, host: str = "127.0.0.1") -> Tunnel:
        """Listen on the host, by default on a free port of its loopback, and carry each connection to `port`."""
        return Tunnel._around(_wait(self._inner.forward(port, host_port=host_port, host=host)))

    def fork(self, count: int = 1) -> list["Sandbox"]:
        """That many copies of it as it is now, each to be closed. It carries on."""
        forks = _wait(self._inner.fork(count))
        _unclosed.update(fork for fork in forks if fork._controller.is_attached)
        return list(map(Sandbox._around, forks))

    @property
    def files(self) -> Files:
        return Files._around(self._inner.files)

    @property
    def workspace(self) -> Workspace:
        return Workspace._around(self._inner.workspace)

    def __repr__(self) -> str:
        return repr(self._inner)


class Pool(_Closable[aio.Pool]):
    """Keeps `size` sandboxes ready, and gives each out once. It takes a `Sandbox`'s options."""

    def __init__(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]
    ) -> None:
        self._keep(_wait(aio.Pool(size, snapshot=snapshot, **options)))

    size: int = _attribute("size")
    ready: int = _attribute("ready")
    wait_ready = _method(aio.Pool.wait_ready)
    run = _method(aio.Pool.run)
    exec = _method(aio.Pool.exec)

    @contextmanager
    def sandbox(self) -> Iterator[Sandbox]:
        """One that nobody has used. It is destroyed at the end of the block."""
        borrowing = self._inner.sandbox()
        inner = _wait(borrowing.__aenter__())
        try:
            yield Sandbox._around(inner)
        finally:
            _wait(borrowing.__aexit__(None, None, None))

    def map(self, sources: Iterable[Source], **options: Any) -> Iterator[Result | FumehoodError]:
        """`run` each, `size` at a time, and give the results in order. Where one raises, the error takes its place."""
        # Not `aio`'s, which would advance `sources` on a thread that must never block.
        pool, turns = self._inner, asyncio.Semaphore(self.size)
        pool._check_for_map(sources, options)
        pending: deque[concurrent.futures.Future[Result | FumehoodError]] = deque()
        try:
            for code in sources:
                pending.append(portal.start(pool._attempt(turns, code, options)))
                if len(pending) >= pool._look_ahead:
                    yield pending[0].result()
                    pending.popleft()
            while pending:
                yield pending[0].result()
                pending.popleft()
        finally:
            for future in pending:
                future.cancel()


list_snapshots = _function(aio.list_snapshots)
remove_snapshot = _function(aio.remove_snapshot)
list_volumes = _function(aio.list_volumes)
remove_volume = _function(aio.remove_volume)
