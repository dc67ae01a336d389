"""The one interface over the places where sandboxes run: this host, a Ray cluster, a server and the fake."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any

from fumehood import config
from fumehood.config import Config
from fumehood.config.arguments import JudgeArguments, LiveArguments, RunArguments
from fumehood.model import checks
from fumehood.model.grading import GradingArguments, Report, Submission
from fumehood.model.languages import Language
from fumehood.model.result import Result
from fumehood.model.values import Command, Snapshot, Source
from fumehood.sandbox.exec import program
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.guest import Guest

if TYPE_CHECKING:  # A one-shot run has no need to import these.
    from fumehood.sandbox.jobs.executor import Executor
    from fumehood.sandbox.jobs.shapes import Shape
    from fumehood.sandbox.lifecycle.controller import Controller
    from fumehood.sandbox.lifecycle.factory import Factory

Arguments = Mapping[str, Any]


class Provider(ABC):
    def load(self, arguments: Arguments, accepted: type = LiveArguments) -> Config:
        """Check a call's keyword arguments, and put them over the configuration."""
        checks.check_names(arguments, accepted)
        return config.load(arguments)

    async def run(self, code: Source, language: str | Language | None, args: Sequence[str], given: Arguments) -> Result:
        loaded = self.load(given, RunArguments)
        return await self.run_once(program.from_source(code, language, args, loaded.host.languages), loaded, given)

    async def exec(self, command: Command, entrypoint: bool, given: Arguments) -> Result:
        loaded = self.load(given, RunArguments)
        return await self.run_once(program.from_command(command, entrypoint=entrypoint), loaded, given)

    async def judge(self, source: Source, given: Arguments) -> Report:
        from fumehood.sandbox.judge import judge, request  # A one-shot run has no need to import these.

        checks.check_names(given, JudgeArguments)
        grading = {name: value for name, value in given.items() if name in GradingArguments.__optional_keys__}
        loaded = self.load(others := {name: value for name, value in given.items() if name not in grading})
        checked = request.JudgeRequest(Submission(source), grading, loaded.host.languages)
        return await judge.judge(
            checked, lambda needs: self.session(others | needs.over(loaded.options.image)), loaded.options
        )

    @abstractmethod
    def session(self, arguments: Arguments) -> AbstractAsyncContextManager[Guest]:
        """Start a sandbox, yield its guest, and destroy it."""

    @abstractmethod
    async def run_once(self, program: Program, loaded: Config, arguments: Arguments) -> Result:
        """Run a program in a sandbox of its own."""

    @abstractmethod
    def controller(self, snapshot: Snapshot | str | None, arguments: Arguments) -> "Controller":
        """Return the controller of a new sandbox, which has not started yet."""

    @abstractmethod
    def factory(self, snapshot: Snapshot | str | None, arguments: Arguments) -> "Factory[Controller]":
        """Return what starts the sandboxes of a new pool."""

    def executor(self, size: int, snapshot: Snapshot | str | None, arguments: Arguments) -> "Executor":
        """Return what runs the jobs of a new pool."""
        from fumehood.sandbox.jobs.local import LocalExecutor

        def factory_for(shape: "Shape") -> "Factory[Controller]":
            return self.factory(snapshot if shape.keeps_snapshot else None, {**arguments, **shape.arguments})

        return LocalExecutor(size, factory_for)

    async def create_network(self) -> str:
        """Make a private network, and return its id. It is in this process, which has the pipes to its members."""
        from fumehood.network import switch

        return switch.Segment(os.urandom(6).hex()).id

    async def remove_network(self, id: str) -> None:
        from fumehood.network import switch

        switch.find(id).close()

    async def close(self) -> None:  # noqa: B027
        """Close the sandboxes that are to end with this provider, and its connections."""
