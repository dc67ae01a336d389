"""The provider of sandboxes that this process owns, and the one-shot calls that use it."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Unpack

from fumehood._util import platforms, portal
from fumehood.backends.context import Context
from fumehood.config import Config
from fumehood.config.arguments import JudgeArguments, RunArguments
from fumehood.model.grading import Report
from fumehood.model.languages import Language
from fumehood.model.result import Result
from fumehood.model.values import Command, Snapshot, Source
from fumehood.sandbox import oneshot
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.provider import Arguments, Provider

if TYPE_CHECKING:
    from fumehood.sandbox.lifecycle.factory import LocalFactory
    from fumehood.sandbox.lifecycle.local import LocalController

_MAX_RECENT = 8
_recent_shapes: list[object] = []


class LocalProvider(Provider):
    """The modules of long-lived sandboxes are imported on first use, which keeps a one-shot command quick."""

    def context(self, loaded: Config | None = None) -> Context:
        platforms.check()
        return Context((loaded or self.load({})).host)

    async def run_once(self, program: Program, loaded: Config, arguments: Arguments) -> Result:
        context, request = self.context(loaded), ExecRequest(program, loaded.options, arguments)
        program.check_runs_on(platforms.host())
        plan = Plan.choose(context, request.options, request.needs)
        if _should_prestart(plan):
            from fumehood.sandbox import prestart

            return await prestart.run(plan, request)
        return await oneshot.run(plan, request)

    async def judge(self, source: Source, given: Arguments) -> Report:
        return await portal.call(super().judge(source, given))  # Sandboxes that were started ahead are on that loop.

    def session(self, arguments: Arguments) -> AbstractAsyncContextManager[Guest]:
        plan = Plan.choose(self.context(loaded := self.load(arguments)), loaded.options)
        if _should_prestart(plan):
            from fumehood.sandbox import prestart

            return prestart.session(plan)
        return oneshot.session(plan)

    def plan(self, snapshot: Snapshot | str | None, arguments: Arguments) -> Plan:
        from fumehood.sandbox.lifecycle import snapshots

        return snapshots.plan_for(self.context(loaded := self.load(arguments)), loaded.options, snapshot)

    def controller(self, snapshot: Snapshot | str | None, arguments: Arguments) -> "LocalController":
        from fumehood.sandbox.lifecycle.local import LocalController

        return LocalController(self.plan(snapshot, arguments), oneshot.resolve_image)

    def factory(self, snapshot: Snapshot | str | None, arguments: Arguments) -> "LocalFactory[LocalController]":
        from fumehood.sandbox.lifecycle.factory import LocalFactory
        from fumehood.sandbox.lifecycle.local import LocalController

        return LocalFactory(LocalController, self.plan(snapshot, arguments), oneshot.resolve_image)


def _should_prestart(plan: Plan) -> bool:
    """Return whether this process has asked for such a sandbox before, and remember that it has now."""
    if not _can_prestart(plan):
        return False
    if not (is_repeated := plan.shape in _recent_shapes):
        _recent_shapes[:] = [*_recent_shapes[-_MAX_RECENT:], plan.shape]
    return is_repeated


def _can_prestart(plan: Plan) -> bool:
    """A sandbox is started ahead only on this host, and only if it gets nothing from its call but a size."""
    context, options = plan.context, plan.options
    is_plain = not (options.network or options.workspace or options.mounts or options.cold)
    is_plain = is_plain and not (options.join or options.hostname)
    is_here = not (context.placer or context.backends)
    return bool(context.host.prestart) and is_here and is_plain and "live" in plan.features


# The library's top-level calls use the last of these. `fumehood.testing.Fake` adds its own.
providers = [LocalProvider()]


async def run(
    code: Source, *, language: str | Language | None = None, args: Sequence[str] = (), **options: Unpack[RunArguments]
) -> Result:
    """Run source code in a fresh sandbox, and destroy the sandbox.

    `code` is the source itself, or a `Path` to a script or a native binary on the host. Its language is `language` if
    that is given, and otherwise comes from the file's extension or its `#!` line. The default is Python.

    A program that fails, times out or runs out of memory still gives a `Result`. Only fumehood's own failures raise,
    and each is a `FumehoodError`. With asyncio, `on_output` may be a coroutine function.
    """
    return await providers[-1].run(code, language, args, options)


async def exec(command: Command, *, entrypoint: bool = False, **options: Unpack[RunArguments]) -> Result:
    """Run a command in a fresh sandbox, as `run` does. A list is argv, and a string goes to `sh -c`.

    With `entrypoint`, the image's `ENTRYPOINT` goes first and its `CMD` replaces an empty list, as in `docker run`.
    """
    return await providers[-1].exec(command, entrypoint, options)


async def judge(source: Source, **options: Unpack[JudgeArguments]) -> Report:
    """Compile `source` once in a fresh sandbox, run it on each of `cases`, and return the verdict.

    Each case may use `cpu_time` seconds (2) and `memory_mib` (256). `compare` is `tokens`, `lines`, `exact`, a
    `Tolerance` or a `Checker`. A failure of fumehood itself, or of the checker, raises and is never a verdict.
    """
    return await providers[-1].judge(source, options)
