"""One sandbox from start to end, with the time that each phase took."""

import itertools
import time
from dataclasses import dataclass

from fumehood import backends
from fumehood.backends.base import MachineBackend
from fumehood.config import Settings
from fumehood.model.errors import SandboxGone
from fumehood.sandbox import oneshot
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.lifecycle import launch, templates
from fumehood.storage.store import Store

_PYTHON = "print(6 * 7)"
_WASM = r"""(module
  (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "\08\00\00\00\03\00\00\0042\n")
  (func (export "_start") (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 16)))))"""


@dataclass(frozen=True)
class Report:
    backend: str
    isolation: str
    seconds: dict[str, float]


async def run(settings: Settings) -> Report:
    marks = {"": time.monotonic()}
    source = _PYTHON if "commands" in backends.named(settings.backend)[0].kind_of_program else _WASM
    order = ExecRequest(program.from_source(source, None, []), settings, {})
    if isinstance(backend := order.choice.backend, MachineBackend):
        store, clones = Store.of(settings), launch.clones(order.choice, settings)
        spec = await launch.prepare(store, settings)
        if clones and not settings.placer:  # A node makes its own.
            await templates.ensure(store, backend, spec, settings)
        marks["prepare"] = time.monotonic()
        async with launch.launch(order.choice, settings) as sandbox:
            marks["restore" if clones else "boot"] = time.monotonic()
            result = await runner.run(sandbox, order)
            marks["run"] = time.monotonic()
        marks["destroy"] = time.monotonic()
    else:
        result = await oneshot.run(order)
        marks["run"] = time.monotonic()
    if result.stdout != "42\n":
        raise SandboxGone(f"the test program did not print 42: {result!r}", "Run `fumehood doctor`.")
    seconds = {phase: end - start for (_, start), (phase, end) in itertools.pairwise(marks.items())}
    return Report(result.backend, result.isolation, seconds)
