"""One sandbox from start to end, with the time that each phase took."""

import itertools
import time
from dataclasses import dataclass

from fumehood import backends
from fumehood.config import Settings
from fumehood.errors import SandboxGone
from fumehood.sandbox import launch, program, templates
from fumehood.sandbox.oneshot import Run
from fumehood.store import Store


@dataclass(frozen=True)
class Report:
    backend: str
    isolation: str
    seconds: dict[str, float]


async def run(settings: Settings) -> Report:
    marks = [time.monotonic()]
    backend, store = backends.choose(settings), Store(settings.home)
    spec = await launch.prepare(store, settings)
    if not settings.cold:
        await templates.ensure(store, backend, spec, settings)
    marks.append(time.monotonic())
    async with launch.launch(settings) as sandbox:
        marks.append(time.monotonic())
        result = await Run(program.from_source("print(6 * 7)", None, []), settings, {}).inside(sandbox)
        if result.stdout != "42\n":
            raise SandboxGone(f"the test program did not print 42: {result!r}", "Run `fumehood doctor`.")
        marks.append(time.monotonic())
    marks.append(time.monotonic())
    phases = ("prepare", "boot" if settings.cold else "restore", "run", "destroy")
    seconds = {phase: end - start for phase, (start, end) in zip(phases, itertools.pairwise(marks), strict=True)}
    return Report(result.backend, result.isolation, seconds)
