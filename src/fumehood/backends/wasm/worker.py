"""The script that a worker process runs. Its standard input is a socket, on which requests arrive as descriptors.

It imports nothing from fumehood. Its arguments are the cache directory and then the import path.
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
# Headroom for tables, stacks and wasmtime's own records of open files.
_SPARE_BYTES = 64 << 20
_MAX_TABLES, _MAX_TABLE_ELEMENTS = 8, 500_000
_MAX_MESSAGE = 4000
_WASI = ("wasi_snapshot_preview1", "wasi_unstable")

Message = dict[str, Any]


class Exited(Exception):
    """Raised by the replacement for wasmtime's `proc_exit`, which rejects any status above 125."""


def _exit(status: int) -> None:
    raise Exited(status & 0xFF)


@functools.cache
def _linker(metered: bool) -> wasmtime.Linker:
    config = wasmtime.Config()
    config.consume_fuel = metered
    config.wasm_threads = False
    reader, writer = os.pipe()  # wasmtime reads these settings only from a path.
    with open(writer, "w", encoding="utf-8") as file:
        directory = json.dumps(sys.argv[1], ensure_ascii=False)
        print(f'[cache]\ndirectory = {directory}\nfiles-total-size-soft-limit = "1Gi"', file=file)
    config.cache = f"/proc/self/fd/{reader}"
    os.close(reader)
    linker = wasmtime.Linker(wasmtime.Engine(config))
    linker.define_wasi()
    linker.allow_shadowing = True
    for name in _WASI:
        linker.define_func(name, "proc_exit", wasmtime.FuncType([wasmtime.ValType.i32()], []), _exit)
    return linker


class Program:
    def __init__(self, source: bytes, metered: bool) -> None:
        _limit_memory_growth(_COMPILING_BYTES)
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
        """Run the module in a new store, so that no state carries over to the next run."""
        limit = request["memory_bytes"]
        _limit_memory_growth(limit + _SPARE_BYTES)
        result: Message = {"status": 0, "error": "", "out_of_memory": False, "out_of_fuel": False}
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
                result["status"] = exited.args[0]
            except (wasmtime.Trap, wasmtime.WasmtimeError) as error:
                result |= _failure(error)
            size = _memory_size(exports or {}, store)
        # wasmtime does not report a denied allocation, so a failure after growing close to the limit counts as one.
        has_failed = bool(result["status"]) and not result["out_of_fuel"]
        result["out_of_memory"] |= has_failed and size > first_size and size >= limit * 7 // 8
        return result | {"memory_bytes": size, "cpu_time": time.process_time() - started}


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
    """Describe a failed run. A trap is reported as SIGABRT, as wasmtime's own command does."""
    if isinstance(error, wasmtime.Trap) and error.trap_code == wasmtime.TrapCode.OUT_OF_FUEL:
        return {"status": -signal.SIGKILL, "out_of_fuel": True}
    too_large = isinstance(error, wasmtime.WasmtimeError) and "exceeds memory limits" in str(error)[-200:]
    return {"status": -signal.SIGABRT, "error": _shorten(str(error)), "out_of_memory": too_large}


def _shorten(text: str) -> str:
    half = _MAX_MESSAGE // 2
    return text.strip() if len(text) <= _MAX_MESSAGE else f"{text[:half]}\n...\n{text[-half:].rstrip()}"


def _limit_memory_growth(more: int) -> None:
    """Set an rlimit as a backstop, since wasmtime's limit covers only each of a module's linear memories."""
    with open("/proc/self/statm", "rb") as file:
        used = int(file.read().split()[5]) * resource.getpagesize()
    hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
    resource.setrlimit(resource.RLIMIT_DATA, (used + more if hard < 0 else min(used + more, hard), hard))


def _exit_with_caller() -> None:
    hang_up = select.poll()
    hang_up.register(0, select.POLLRDHUP)
    hang_up.poll()
    os._exit(0)


def main() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    threading.Thread(target=_exit_with_caller, daemon=True).start()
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
