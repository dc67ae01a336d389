"""WASI modules under wasmtime, in a worker process that is killed to end a run early."""

import functools
import importlib.util
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from fumehood import plugins
from fumehood._util import tasks
from fumehood.backends import features
from fumehood.backends.context import Context
from fumehood.backends.host.resources import temporary_directory
from fumehood.backends.wasm import files, streams, workers
from fumehood.config import SandboxOptions
from fumehood.model import text
from fumehood.model.errors import BackendUnavailable, InvalidInput
from fumehood.model.result import Usage
from fumehood.plugins import Exit, Job


class Wasm(plugins.Backend):
    isolation = "wasm"
    features = features.WASM

    def __init__(self, context: Context, options: SandboxOptions) -> None:
        _check_installed()
        self._context = context

    def describe(self) -> str:
        from importlib.metadata import version

        return f"wasmtime {version('wasmtime')}"

    def keeper(self, limit: str) -> str:
        return {"cpus": "one thread", "disk_mib": "read-only", "max_processes": "one thread"}.get(limit, "wasmtime")

    @asynccontextmanager
    async def open(self, job: Job) -> AsyncIterator["WasmExecution"]:
        assert job.module is not None
        _check_text([*job.argv, *job.env, *job.env.values()])
        store = self._context.store
        async with AsyncExitStack() as stack:
            root = None
            with store.explaining_errors():
                worker = await stack.enter_async_context(workers.borrowed(store))
                await worker.load(job.module, job.argv[0], metered=job.fuel is not None)
                if job.files:
                    root = await stack.enter_async_context(temporary_directory(store)) / "root"
                    await tasks.in_thread(files.write, root, job.files)
                yield WasmExecution(worker, job, root)


class WasmExecution(plugins.Execution):
    def __init__(self, worker: workers.Worker, job: Job, root: Path | None) -> None:
        self._worker, self._job, self._root = worker, job, root
        self._usage: Usage | None = None

    async def run(self) -> Exit:
        job = self._job
        request: workers.Message = {"op": "run", "argv": job.argv, "env": list(job.env.items()), "fuel": job.fuel}
        request |= {"memory_bytes": job.memory_mib << 20, "root": self._root and str(self._root)}
        with (
            streams.feeding(job.stdin) as (stdin, feed),
            streams.draining(job.stdout) as out,
            streams.draining(job.stderr) as err,
        ):
            async with tasks.background(feed()) as feeding:
                reply = await tasks.unless_it_fails(feeding, self._worker.request(request, [stdin, out, err]))
        self._usage = Usage(cpu_time=reply["cpu_time"], peak_memory_bytes=reply["memory_bytes"])
        if reply["error"]:
            job.stderr(f"fumehood: {text.printable(reply['error'])}\n".encode())
        return Exit(status=reply["status"], out_of_memory=reply["out_of_memory"], out_of_fuel=reply["out_of_fuel"])

    def usage(self) -> Usage:
        return self._usage or self._worker.usage_of_this_request()


@functools.cache  # Only a success is remembered.
def _check_installed() -> None:
    if importlib.util.find_spec("wasmtime") is None:
        raise BackendUnavailable("wasmtime is not installed", "Install fumehood with its `wasm` extra.")


def _check_text(strings: Sequence[str]) -> None:
    try:
        "".join(strings).encode()
    except UnicodeEncodeError:
        raise InvalidInput("an argument or a variable is not UTF-8", "WASI takes only text. Use stdin.") from None
