"""Runs one sandbox from start to end, and times each phase."""

import itertools
import time
from dataclasses import dataclass

from fumehood.backends import selection
from fumehood.backends.base import MachineBackend
from fumehood.backends.context import Context
from fumehood.config import SandboxOptions
from fumehood.model.errors import SandboxGone
from fumehood.model.result import Result
from fumehood.sandbox import oneshot
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle import launch, templates
from fumehood.sandbox.lifecycle.plan import Plan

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


async def run(context: Context, options: SandboxOptions) -> Report:
    marks = {"": time.monotonic()}
    source = _PYTHON if "commands" in selection.named(options.backend)[0].kind_of_program else _WASM
    request = ExecRequest(program.from_source(source, None, []), options, {})
    plan = Plan.choose(context, options, request.needs)

    async def timed(guest: Guest) -> Result:
        marks["restore" if launch.clones(plan) else "boot"] = time.monotonic()
        result = await runner.run(guest, request)
        marks["run"] = time.monotonic()
        return result

    if isinstance(plan.choice.backend, MachineBackend):
        spec = await launch.spec_for(plan.replace(image=await oneshot.resolve_image(plan)))
        if launch.clones(plan) and not context.placer:  # A node makes its own.
            await templates.ensure(plan, spec)
        marks["prepare"] = time.monotonic()
        result = await runner.within(launch.launch(plan, spec), timed)
        marks["destroy"] = time.monotonic()
    else:
        result = await oneshot.run(plan, request)
        marks["run"] = time.monotonic()
    if result.stdout != "42\n":
        raise SandboxGone(f"the test program did not print 42: {result!r}", "Run `fumehood doctor`.")
    seconds = {phase: end - start for (_, start), (phase, end) in itertools.pairwise(marks.items())}
    return Report(result.backend, result.isolation, seconds)
