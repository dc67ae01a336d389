"""The blocking `Sandbox` and `Pool`, and the objects that they return."""

import concurrent.futures
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Unpack

from fumehood._sync.wrappers import Closable, Wrapper, attribute, function, iterate, method, returning, unclosed, wait
from fumehood._util import portal
from fumehood.catalog import saved_data
from fumehood.config.arguments import LiveArguments
from fumehood.model.errors import FumehoodError, InvalidInput
from fumehood.model.grading import GradingArguments, Report, Submission
from fumehood.model.job import Job
from fumehood.model.membership import Membership
from fumehood.model.policy import Network
from fumehood.model.result import Isolation, Output, Result
from fumehood.model.values import FileEvent, Snapshot, Source
from fumehood.sandbox.files import Files as AsyncFiles
from fumehood.sandbox.interpreter.interpreter import Interpreter as AsyncInterpreter
from fumehood.sandbox.jobs.batch import Batch
from fumehood.sandbox.pool import Pool as AsyncPool
from fumehood.sandbox.private_network import PrivateNetwork as AsyncPrivateNetwork
from fumehood.sandbox.process import Process as AsyncProcess
from fumehood.sandbox.sandbox import Sandbox as AsyncSandbox
from fumehood.sandbox.tunnel import Tunnel as AsyncTunnel
from fumehood.sandbox.watch import Watch as AsyncWatch
from fumehood.sandbox.workspace.workspace import Workspace as AsyncWorkspace


class Process(Wrapper[AsyncProcess]):
    __doc__ = AsyncProcess.__doc__

    pid: int = attribute("pid")
    argv: tuple[str, ...] = attribute("argv")
    tty: bool = attribute("tty")
    running: bool = attribute("running")
    write = method(AsyncProcess.write)
    close_stdin = method(AsyncProcess.close_stdin)
    resize = method(AsyncProcess.resize)
    kill = method(AsyncProcess.kill)
    wait = method(AsyncProcess.wait)

    def __iter__(self) -> Iterator[Output]:
        return iterate(self._inner)


class Watch(Closable[AsyncWatch]):
    __doc__ = AsyncWatch.__doc__

    next = method(AsyncWatch.next)

    def __iter__(self) -> Iterator[FileEvent]:
        return iter(self.next, None)


class Tunnel(Closable[AsyncTunnel]):
    __doc__ = AsyncTunnel.__doc__

    host: str = attribute("host")
    port: int = attribute("port")
    url: str = attribute("url")


class Files(Wrapper[AsyncFiles]):
    __doc__ = AsyncFiles.__doc__

    read = method(AsyncFiles.read)
    read_text = method(AsyncFiles.read_text)
    write = method(AsyncFiles.write)
    stat = method(AsyncFiles.stat)
    exists = method(AsyncFiles.exists)
    list = method(AsyncFiles.list)
    mkdir = method(AsyncFiles.mkdir)
    move = method(AsyncFiles.move)
    remove = method(AsyncFiles.remove)
    upload = method(AsyncFiles.upload)
    download = method(AsyncFiles.download)

    def watch(self, path: str = ".", *, recursive: bool = True) -> Watch:
        """Watch a file or a directory for changes, from now on."""
        return Watch._wrap(wait(self._inner.watch(path, recursive=recursive)))


class Workspace(Wrapper[AsyncWorkspace]):
    __doc__ = AsyncWorkspace.__doc__

    diff = method(AsyncWorkspace.diff)
    apply = method(AsyncWorkspace.apply)
    sync = method(AsyncWorkspace.sync)
    fetch_commits = method(AsyncWorkspace.fetch_commits)


class Interpreter(Wrapper[AsyncInterpreter]):
    __doc__ = AsyncInterpreter.__doc__

    language: str = attribute("language")
    name: str = attribute("name")
    run = method(AsyncInterpreter.run)
    interrupt = method(AsyncInterpreter.interrupt)
    close = method(AsyncInterpreter.close)


class Sandbox(Closable[AsyncSandbox]):
    __doc__ = AsyncSandbox.__doc__

    def __init__(self, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> None:
        self._inner = wait(AsyncSandbox(snapshot=snapshot, **options))
        self._close_at_exit()

    id: str = attribute("id")
    status: str = attribute("status")
    backend: str = attribute("backend")
    isolation: Isolation = attribute("isolation")
    exec = method(AsyncSandbox.exec)
    run = method(AsyncSandbox.run)
    spawn = returning(Process._wrap, AsyncSandbox.spawn)
    processes = method(AsyncSandbox.processes)
    attach = returning(Process._wrap, AsyncSandbox.attach)
    interpreter = returning(Interpreter._wrap, AsyncSandbox.interpreter)
    snapshot = method(AsyncSandbox.snapshot)
    rollback = method(AsyncSandbox.rollback)
    pause = method(AsyncSandbox.pause)
    resume = method(AsyncSandbox.resume)
    extend = method(AsyncSandbox.extend)
    save_volumes = method(AsyncSandbox.save_volumes)
    network: Network | None = attribute("network")
    set_network = method(AsyncSandbox.set_network)
    connections = method(AsyncSandbox.connections)

    def forward(self, port: int, *, host_port: int = 0, host: str = "127.0.0.1") -> Tunnel:
        """Listen on the host, by default on a free port of its loopback, and forward connections to `port`."""
        return Tunnel._wrap(wait(self._inner.forward(port, host_port=host_port, host=host)))

    def fork(self, count: int = 1) -> list["Sandbox"]:
        """Make copies of the sandbox as it is now, while it runs on. The caller must close each copy."""
        forks = wait(self._inner.fork(count))
        unclosed.update(fork for fork in forks if fork._controller.is_attached)
        return list(map(Sandbox._wrap, forks))

    @property
    def files(self) -> Files:
        return Files._wrap(self._inner.files)

    @property
    def workspace(self) -> Workspace:
        return Workspace._wrap(self._inner.workspace)

    def __repr__(self) -> str:
        return repr(self._inner)


class PrivateNetwork(Closable[AsyncPrivateNetwork]):
    __doc__ = AsyncPrivateNetwork.__doc__

    def __init__(self) -> None:
        self._inner = wait(AsyncPrivateNetwork())

    id: str = attribute("id")

    def alias(self, *names: str) -> Membership:
        """Return a value for `join` that gives the sandbox these further names, in this network alone."""
        return self._inner.alias(*names)

    def __repr__(self) -> str:
        return repr(self._inner)


class Pool(Closable[AsyncPool]):
    __doc__ = AsyncPool.__doc__

    def __init__(
        self, size: int = 4, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]
    ) -> None:
        self._inner = wait(AsyncPool(size, snapshot=snapshot, **options))
        self._close_at_exit()

    size: int = attribute("size")
    ready: int = attribute("ready")
    wait_ready = method(AsyncPool.wait_ready)
    run = method(AsyncPool.run)
    exec = method(AsyncPool.exec)
    judge = method(AsyncPool.judge)

    @contextmanager
    def sandbox(self) -> Iterator[Sandbox]:
        """Borrow a sandbox that nobody has used. It is destroyed at the end of the block."""
        borrowing = self._inner.sandbox()
        inner = wait(borrowing.__aenter__())
        try:
            yield Sandbox._wrap(inner)
        finally:
            wait(borrowing.__aexit__(None, None, None))

    def map(self, sources: Iterable[Source | Job], **options: Any) -> Iterator[Result | FumehoodError]:
        """Run each source or `Job`, `size` at a time, and yield the results in order. An error takes its job's place.

        The keyword arguments are those of a `Job`, and `on_output`.
        """
        call = portal.Call()
        if callable(listener := options.get("on_output")):
            options["on_output"] = call.in_this_thread(listener)
        yield from _outcomes(Batch.of_jobs(self._inner._executor, sources, options), sources, call)

    def judge_many(
        self, submissions: Iterable[Source | Submission], **options: Unpack[GradingArguments]
    ) -> Iterator[Report | FumehoodError]:
        """Judge each source or `Submission`, `size` at a time, and yield the reports in order, as `map` does."""
        batch = Batch.of_submissions(self._inner._executor, submissions, options)
        yield from _outcomes(batch, submissions, portal.Call())


def _outcomes(batch: Batch, items: Iterable[object], call: portal.Call) -> Iterator[Any]:
    """`Batch.outcomes` would read the items and call `on_output` on the event loop's thread, which must never block."""
    if not isinstance(items, Iterable):
        raise InvalidInput("a blocking pool cannot read an asynchronous iterator", "Use fumehood.aio.Pool.")
    pending: deque[concurrent.futures.Future[Any]] = deque()
    try:
        for item in items:
            pending.append(portal.start(batch.outcome(item)))
            for future in batch.due(pending):
                yield call.result(future)
        while pending:
            yield call.result(pending[0])
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


list_snapshots = function(saved_data.list_snapshots)
remove_snapshot = function(saved_data.remove_snapshot)
list_volumes = function(saved_data.list_volumes)
remove_volume = function(saved_data.remove_volume)
