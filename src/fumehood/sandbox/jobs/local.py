"""Runs a pool's jobs from this process, in sandboxes whose machines may be anywhere."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from fumehood.model.grading import Report, Submission
from fumehood.model.job import Job
from fumehood.model.result import Result
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.jobs import shapes
from fumehood.sandbox.jobs.executor import Call, Executor
from fumehood.sandbox.jobs.shapes import Shape
from fumehood.sandbox.judge.judge import judge
from fumehood.sandbox.judge.request import JudgeRequest
from fumehood.sandbox.lifecycle.controller import Controller
from fumehood.sandbox.lifecycle.factory import Factory
from fumehood.sandbox.lifecycle.warm_pool import WarmPool


class LocalExecutor(Executor):
    def __init__(
        self,
        size: int,
        factory_for: Callable[[Shape], Factory[Controller]],
        check: Callable[[Sequence[Shape]], None] = lambda needed: None,
    ) -> None:
        """`check` sees all the shapes that a job needs before the job starts, and may refuse it."""
        self._check = check
        self._factory_for, self._own = factory_for, factory_for(shapes.OWN)
        self.pool = WarmPool(size, self._own)
        self.size = self.pool.size

    @property
    def is_closed(self) -> bool:
        return self.pool.is_closed

    @property
    def ready(self) -> int:
        return len(self.pool.ready)

    async def open(self) -> None:
        await self.pool.open()
        if not self._own.knows_backend:
            await self.pool.wait_for(1)

    async def wait_ready(self) -> None:
        await self.pool.wait_for()

    def borrow(self, shape: Shape = shapes.OWN) -> AbstractAsyncContextManager[Controller]:
        return self.pool.borrow() if shape == shapes.OWN else self.pool.borrow(shape, lambda: self._factory_for(shape))

    @asynccontextmanager
    async def _session(self, shape: Shape) -> AsyncIterator[Guest]:
        async with self.borrow(shape) as controller, controller.use() as guest:
            yield guest

    async def perform(self, call: Call, item: Any) -> Any:
        if not call.turns:
            return await self._perform(call, item)
        self.pool.queued += 1
        try:
            await call.turns.acquire()
        finally:
            self.pool.queued -= 1
        try:
            return await self._perform(call, item)
        finally:
            call.turns.release()

    async def _perform(self, call: Call, item: Any) -> Any:
        if call.function == "judge":
            return await self._judge(item if isinstance(item, Submission) else Submission(item), call.options)
        given = dict(call.options)
        if call.function == "exec":
            return await self._run(program.from_command(item, entrypoint=given.pop("entrypoint")), given)
        if isinstance(item, Job):
            item, given = item.source, _with_own_values(item, given)
        language, args = given.pop("language", None), given.pop("args", ())
        return await self._run(program.from_source(item, language, args, self._own.languages), given)

    async def _run(self, what: Program, given: Mapping[str, Any]) -> Result:
        own, shape = self._own, shapes.for_program(self._own, what, given)
        options = own.options if shape == shapes.OWN else own.options.replace(**shape.arguments)
        given = {name: value for name, value in given.items() if name not in shapes.OPTIONS}
        request = ExecRequest.in_sandbox(own.backend, options, what, given, is_alone=own.is_bare)
        self._check([shape])
        return await runner.execute(self._session(shape), request)

    async def _judge(self, submission: Submission, defaults: Mapping[str, Any]) -> Report:
        own, request = self._own, JudgeRequest(submission, defaults, self._own.languages)
        self._check([shapes.for_needs(own, each) for each in request.needs])
        return await judge(request, lambda needs: self._session(shapes.for_needs(own, needs)), own.options)

    async def close(self) -> None:
        await self.pool.close()


def _with_own_values(job: Job, shared: Mapping[str, Any]) -> dict[str, Any]:
    own = {name: value for name, value in vars(job).items() if value is not None and name != "source"}
    for name in ("env", "files"):
        if name in own and shared.get(name) is not None:
            wrong = [each for each in (shared[name], own[name]) if not isinstance(each, Mapping)]
            own[name] = wrong[0] if wrong else {**shared[name], **own[name]}  # The request explains a wrong one.
    return {**shared, **own}
