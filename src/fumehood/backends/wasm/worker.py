"""The script that a worker runs. Its standard input is a socket, on which each request comes with its files.

It imports nothing of fumehood's. Its arguments are the cache's directory and then the import path.
"""

import functools
import json
import os
import resource
import select
import signal
import socket
import sys
import threading
import time
from typing import Any

if __name__ == "__main__":
    sys.path += sys.argv[2:]

import wasmtime

_COMPILING_BYTES = 4 << 30
# For tables, stacks and wasmtime's own records of open files.
_SPARE_BYTES = 64 << 20
_MAX_TABLES, _MAX_TABLE_ELEMENTS = 8, 500_000
_MAX_COMPLAINT = 4000
_WASI = ("wasi_snapshot_preview1", "wasi_unstable")

Message = dict[str, Any]


class Exited(Exception):
    """wasmtime's own `proc_exit` refuses any status above 125."""


def _exit(status: int) -> None:
    raise Exited(status & 0xFF)


@functools.cache
def _linker(metered: bool) -> wasmtime.Linker:
    config = wasmtime.Config()
    config.consume_fuel = metered
    config.wasm_threads = False
    with open(os.memfd_create("cache.toml"), "w", encoding="utf-8") as file:
        directory = json.dumps(sys.argv[1], ensure_ascii=False)
        print(f'[cache]\ndirectory = {directory}\nfiles-total-size-soft-limit = "1Gi"', file=file, flush=True)
        config.cache = f"/proc/self/fd/{file.fileno()}"
    linker = wasmtime.Linker(wasmtime.Engine(config))
    linker.define_wasi()
    linker.allow_shadowing = True
    for name in _WASI:
        linker.define_func(name, "proc_exit", wasmtime.FuncType([wasmtime.ValType.i32()], []), _exit)
    return linker


class Program:
    def __init__(self, source: bytes, metered: bool) -> None:
        _allow_memory(_COMPILING_BYTES)
        linker = _linker(metered)
        self._engine = linker.engine
        if not source:
            raise ValueError("it is empty")
        if source.startswith(b"\0asm\x0d"):
            raise ValueError("it is a component, not a module")
        module = wasmtime.Module(self._engine, source if source.startswith(b"\0asm") else source.decode())
        exports = {export.name: export.type for export in module.exports}
        start = exports.get("_start")
        if not isinstance(start, wasmtime.FuncType) or start.params:
            raise ValueError("it exports no function _start without parameters")
        self._linked = linker.instantiate_pre(module)

    def run(self, request: Message, streams: list[int]) -> Message:
        """Each run has a store of its own, so nothing of one module is left for the next."""
        limit = request["memory_bytes"]
        _allow_memory(limit + _SPARE_BYTES)
        ending: Message = {"status": 0, "complaint": "", "out_of_memory": False, "out_of_fuel": False}
        started, exports, first_size = time.process_time(), None, 0
        with wasmtime.Store(self._engine) as store:
            store.set_limits(memory_size=limit, table_elements=_MAX_TABLE_ELEMENTS, tables=_MAX_TABLES)
            store.set_wasi(_wasi(request, streams))
            if request["fuel"]:
                store.set_fuel(request["fuel"])
            try:
                exports = self._linked.instantiate(store).exports(store)
                first_size = _memory_size(exports, store)
                exports["_start"](store)  # type: ignore[operator]
            except Exited as exited:
                ending["status"] = exited.args[0]
            except (wasmtime.Trap, wasmtime.WasmtimeError) as error:
                ending |= _failure(error)
            size = _memory_size(exports or {}, store)
        # wasmtime does not say when it refuses memory, so failing after growing to nearly all of it counts as that.
        has_failed = bool(ending["status"]) and not ending["out_of_fuel"]
        ending["out_of_memory"] |= has_failed and size > first_size and size >= limit * 7 // 8
        return ending | {"memory_bytes": size, "cpu_time": time.process_time() - started}


def _memory_size(exports: Any, store: wasmtime.Store) -> int:
    memory = exports.get("memory")
    return memory.data_len(store) if isinstance(memory, wasmtime.Memory) else 0


def _wasi(request: Message, streams: list[int]) -> wasmtime.WasiConfig:
    wasi = wasmtime.WasiConfig()
    wasi.argv, wasi.env = request["argv"], request["env"]
    wasi.stdin_file, wasi.stdout_file, wasi.stderr_file = (f"/proc/self/fd/{fd}" for fd in streams)
    if request["root"]:
        wasi.preopen_dir(request["root"], "/", fs_mutable=False)
    return wasi


def _failure(error: wasmtime.Trap | wasmtime.WasmtimeError) -> Message:
    """A trap is an abort, as wasmtime's own command has it."""
    if isinstance(error, wasmtime.Trap) and error.trap_code == wasmtime.TrapCode.OUT_OF_FUEL:
        return {"status": -signal.SIGKILL, "out_of_fuel": True}
    too_large = isinstance(error, wasmtime.WasmtimeError) and "exceeds memory limits" in str(error)[-200:]
    return {"status": -signal.SIGABRT, "complaint": _shorten(str(error)), "out_of_memory": too_large}


def _shorten(text: str) -> str:
    half = _MAX_COMPLAINT // 2
    return text.strip() if len(text) <= _MAX_COMPLAINT else f"{text[:half]}\n...\n{text[-half:].rstrip()}"


def _allow_memory(more: int) -> None:
    """The kernel's limit stands behind wasmtime's, which is for each of a module's memories and nothing else."""
    with open("/proc/self/statm", "rb") as file:
        used = int(file.read().split()[5]) * resource.getpagesize()
    hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
    resource.setrlimit(resource.RLIMIT_DATA, (used + more if hard < 0 else min(used + more, hard), hard))


def _die_with_the_caller() -> None:
    hang_up = select.poll()
    hang_up.register(0, select.POLLRDHUP)
    hang_up.poll()
    os._exit(0)


def main() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    threading.Thread(target=_die_with_the_caller, daemon=True).start()
    caller, program = socket.socket(fileno=0), None
    while fds := socket.recv_fds(caller, 1, 4)[1]:
        with open(fds[0], "rb") as file:
            request, attachment = json.loads(file.readline()), file.read()
        reply: Message = {}
        if request["op"] == "load":
            try:
                program = Program(attachment, request["metered"])
            except (ValueError, wasmtime.WasmtimeError) as error:
                reply["refused"] = _shorten(str(error))
        elif program:
            reply = program.run(request, fds[1:])
        for fd in fds[1:]:
            os.close(fd)
        caller.send(json.dumps(reply | {"cpu_time_in_all": time.process_time()}).encode())


if __name__ == "__main__":
    main()
