"""A scripted stand-in for fumehood, for the unit tests of programs that use it. It runs no code.

For example:

    with fumehood.testing.Fake() as fake:
        fake.reply(stdout="42\\n")
        assert my_grader("print(6 * 7)") == 42
    assert fake.calls[0].program == "print(6 * 7)"
"""

import dataclasses
import inspect
import os
import re
import shlex
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

from fumehood.agent_client.messages import Command as AgentCommand
from fumehood.agent_client.messages import Exit, decode
from fumehood.backends import in_process
from fumehood.backends.context import Context
from fumehood.backends.in_process.agent import Reply
from fumehood.config import Config, HostConfig
from fumehood.config.arguments import RunArguments
from fumehood.images import image
from fumehood.images.image import StoredImage
from fumehood.model.errors import FumehoodError
from fumehood.model.languages import Language
from fumehood.model.result import Output, Result
from fumehood.model.values import Command, Snapshot, Source
from fumehood.sandbox.exec import compile_and_run
from fumehood.sandbox.guest import Guest, Measurement
from fumehood.sandbox.lifecycle.attach import LocalGuest, LocalMeter
from fumehood.sandbox.lifecycle.factory import LocalFactory
from fumehood.sandbox.lifecycle.local import LocalController
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.sandbox.local_provider import LocalProvider, providers
from fumehood.sandbox.provider import Arguments
from fumehood.wire.frames import Message

__all__ = ["Call", "Fake"]


@dataclass(frozen=True)
class Call:
    """One call that the fake answered. `program` is its first argument, and `options` has the others.

    In a `Sandbox` or a `Pool`, it is what the sandbox was asked to run: the source or the command, with `env`, `user`
    and `cwd` as the options.
    """

    function: Literal["run", "exec"]
    program: Source | Command
    options: Mapping[str, Any]


@dataclass(frozen=True)
class _Answer:
    outcome: Result | FumehoodError
    when: str
    repeat: bool


class Fake:
    """Inside its context, stands in for `run`, `exec`, `Sandbox` and `Pool` in this process, blocking or asyncio.

    A program gets the first answer whose `when`, a regular expression, is found in its source, path or command.
    An answer is used once unless `repeat` is set. A program that finds none raises `AssertionError`.

    A sandbox keeps its files in memory, and its snapshots and volumes in a temporary directory. It has no
    interpreters, watches, host directories to mount or routed network.
    """

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self._answers: list[_Answer] = []
        self._lock = threading.Lock()
        self._provider = _FakeProvider(self._answer)

    def reply(
        self,
        *,
        stdout: str | bytes = b"",
        stderr: str | bytes = b"",
        exit_code: int | None = None,
        signal: int | None = None,
        timed_out: bool = False,
        out_of_memory: bool = False,
        out_of_fuel: bool = False,
        truncated: bool = False,
        files: Mapping[str, bytes] | None = None,
        when: str = "",
        repeat: bool = False,
    ) -> None:
        """Script a `Result`. Unless they are given, the signal and the exit code are what a real run's would be."""
        if signal is None and exit_code is None and (timed_out or out_of_memory or out_of_fuel):
            signal = 9
        result = Result(
            stdout_bytes=stdout.encode() if isinstance(stdout, str) else stdout,
            stderr_bytes=stderr.encode() if isinstance(stderr, str) else stderr,
            exit_code=(128 + signal if signal else 0) if exit_code is None else exit_code,
            signal=signal,
            timed_out=timed_out,
            out_of_memory=out_of_memory,
            out_of_fuel=out_of_fuel,
            truncated=truncated,
            files=dict(files or {}),
            backend=in_process.NAME,
            isolation="vm",
        )
        self._answers.append(_Answer(result, when, repeat))

    def fail(self, error: FumehoodError, *, when: str = "", repeat: bool = False) -> None:
        """Script one of fumehood's own failures."""
        self._answers.append(_Answer(error, when, repeat))

    def __enter__(self) -> Self:
        providers.append(self._provider)
        return self

    def __exit__(self, *_: object) -> None:
        providers.remove(self._provider)
        self._provider.remove_home()

    def _answer(self, call: Call) -> Result | Exception:
        subject = _as_text(call.program)
        with self._lock:
            self.calls.append(call)
            answer = next((answer for answer in self._answers if re.search(answer.when, subject)), None)
            if answer is None:
                return AssertionError(f"the fake has no answer for {call.function}({subject!r:.200})")
            if not answer.repeat:
                self._answers.remove(answer)
        return answer.outcome


class _FakeProvider(LocalProvider):
    """One-shot calls are answered directly, on any system. The rest is the real thing on the in-process backend."""

    def __init__(self, answer: Callable[[Call], Result | Exception]) -> None:
        self._answer = answer
        self._home: tempfile.TemporaryDirectory[str] | None = None

    async def run(self, code: Source, language: str | Language | None, args: Sequence[str], given: Arguments) -> Result:
        return await self._answer_once("run", code, {"language": language, "args": args}, given)

    async def exec(self, command: Command, entrypoint: bool, given: Arguments) -> Result:
        return await self._answer_once("exec", command, {"entrypoint": True} if entrypoint else {}, given)

    async def _answer_once(
        self, function: Any, program: Source | Command, named: Arguments, given: Arguments
    ) -> Result:
        isolation, options = self.load(given, RunArguments).options.isolation[0], {**named, **given}
        listener = options.pop("on_output", None)
        if isinstance(result := self._answer(Call(function, program, options)), Exception):
            raise result
        for piece in (
            Output(stream="stdout", data=result.stdout_bytes, text=result.stdout),
            Output(stream="stderr", data=result.stderr_bytes, text=result.stderr),
        ):
            if listener and piece.data and inspect.isawaitable(outcome := listener(piece)):
                await outcome
        return replace(result, isolation=isolation, files=dict(result.files))

    def context(self, loaded: Config | None = None) -> Context:
        self._home = self._home or tempfile.TemporaryDirectory(prefix="fumehood-fake-", ignore_cleanup_errors=True)
        host = HostConfig(home=Path(self._home.name), languages=loaded.host.languages if loaded else ())
        return Context(host, backends=in_process.declarations(self._on_command))

    def session(self, arguments: Arguments) -> AbstractAsyncContextManager[Guest]:
        """Go through the controller, since only its guest is the fake one."""
        return self.controller(None, arguments).session()

    def remove_home(self) -> None:
        if home := self._home:
            self._home = None
            home.cleanup()

    def plan(self, snapshot: Snapshot | str | None, arguments: Arguments) -> Plan:
        return super().plan(snapshot, {**arguments, "backend": "auto"})

    def controller(self, snapshot: Snapshot | str | None, arguments: Arguments) -> LocalController:
        return _FakeController(self.plan(snapshot, arguments), _empty_image)

    def factory(self, snapshot: Snapshot | str | None, arguments: Arguments) -> LocalFactory[LocalController]:
        return LocalFactory(_FakeController, self.plan(snapshot, arguments), _empty_image, warms_up=False)

    def _on_command(self, request: Message) -> Reply:
        command = decode(request, AgentCommand, "a command")
        if command.argv[:-1] == compile_and_run.PROBE:  # The fake has every compiler.
            return Reply()
        env = {name: value for name, value in command.env.items() if name != "HOSTNAME"}
        options: dict[str, Any] = {"env": env, "user": command.user, "cwd": command.cwd}
        if command.script:
            source = command.script.content.encode("latin-1").decode(errors="surrogateescape")
            call = Call("run", source, options | {"args": command.argv[1:]})
        else:
            call = Call("exec", command.argv[-1] if command.argv[:-1] == ["sh", "-c"] else command.argv, options)
        _outcomes[key := os.urandom(8).hex()] = outcome = self._answer(call)
        if isinstance(outcome, Exception):
            return Reply(extension={"outcome": key})
        status = -outcome.signal if outcome.signal else outcome.exit_code
        return Reply(outcome.stdout_bytes, outcome.stderr_bytes, status, outcome.files, {"outcome": key})


# No agent can report a timeout or one of fumehood's errors, so a command's last message has a key to these.
_outcomes: dict[str, Result | Exception] = {}


class _FakeMeter(LocalMeter):
    async def read(self, ended: Exit) -> Measurement:
        outcome = _outcomes.pop((ended.extension(dict[str, Any]) or {}).get("outcome", ""), None)
        if isinstance(outcome, Exception):
            raise outcome
        if outcome:
            flags = {name: getattr(outcome, name) for name in ("timed_out", "out_of_memory", "out_of_fuel")}
            ended = ended._replace(**flags)
        return (await super().read(ended))._replace(truncated=bool(outcome and outcome.truncated))


class _FakeGuest(LocalGuest):
    def meter(self, *, is_alone: bool) -> LocalMeter:
        return _FakeMeter(self, is_alone=is_alone)


class _FakeController(LocalController):
    @asynccontextmanager
    async def use(self) -> AsyncIterator[LocalGuest]:
        async with super().use() as guest:
            yield _FakeGuest(**vars(guest))


async def _empty_image(plan: Plan) -> StoredImage:
    await in_process.fill_store(store := plan.context.store)
    name = plan.options.image if isinstance(plan.options.image, str) else image.DEFAULT
    return dataclasses.replace(image.of(image.existing(store, image.DEFAULT)), name=name)


def _as_text(program: Source | Command) -> str:
    if isinstance(program, Sequence) and not isinstance(program, str | bytes):
        return shlex.join(map(str, program))
    return os.fsdecode(program)
