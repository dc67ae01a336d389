"""A scripted stand-in for fumehood, for the unit tests of programs that use it. It runs nothing, on any host.

with fumehood.testing.Fake() as fake:
    fake.reply(stdout="42\\n")
    assert my_grader("print(6 * 7)") == 42
assert fake.calls[0].program == "print(6 * 7)"
"""

import inspect
import os
import re
import shlex
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from fumehood import aio
from fumehood.config import Settings
from fumehood.model.errors import FumehoodError
from fumehood.model.result import Output, Result
from fumehood.model.values import Command, Source

__all__ = ["Call", "Fake"]


@dataclass(frozen=True)
class Call:
    """One call that the fake answered. `program` is its first argument, and `options` all the others."""

    function: Literal["run", "exec"]
    program: Source | Command
    options: Mapping[str, Any]


@dataclass(frozen=True)
class _Answer:
    outcome: Result | FumehoodError
    when: str
    repeat: bool


class Fake:
    """Inside its context, answers every `run` and `exec` in this process, blocking or `aio`.

    A call gets the first answer whose `when`, a regular expression, is found in its source, path or command.
    An answer is used once unless `repeat` is set. A call that finds none raises `AssertionError`.
    """

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self._answers: list[_Answer] = []
        self._lock = threading.Lock()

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
            backend="fake",
            isolation="vm",
        )
        self._answers.append(_Answer(result, when, repeat))

    def fail(self, error: FumehoodError, *, when: str = "", repeat: bool = False) -> None:
        """Script one of fumehood's own failures."""
        self._answers.append(_Answer(error, when, repeat))

    def __enter__(self) -> Self:
        aio._stand_ins.append(self._answer)
        return self

    def __exit__(self, *_: object) -> None:
        aio._stand_ins.remove(self._answer)

    async def _answer(
        self,
        function: Literal["run", "exec"],
        program: Source | Command,
        options: Mapping[str, Any],
        settings: Settings,
    ) -> Result:
        subject = _as_text(program)
        with self._lock:
            self.calls.append(Call(function, program, {k: v for k, v in options.items() if k != "on_output"}))
            answer = next((answer for answer in self._answers if re.search(answer.when, subject)), None)
            if answer is None:
                raise AssertionError(f"the fake has no answer for {function}({subject!r:.200})")
            if not answer.repeat:
                self._answers.remove(answer)
        if isinstance(answer.outcome, FumehoodError):
            raise answer.outcome
        result = replace(answer.outcome, isolation=settings.isolation[0], files=dict(answer.outcome.files))
        if listener := options.get("on_output"):
            for piece in (
                Output(stream="stdout", data=result.stdout_bytes, text=result.stdout),
                Output(stream="stderr", data=result.stderr_bytes, text=result.stderr),
            ):
                if piece.data and inspect.isawaitable(outcome := listener(piece)):
                    await outcome
        return result


def _as_text(program: Source | Command) -> str:
    if isinstance(program, Sequence) and not isinstance(program, str | bytes):
        return shlex.join(map(str, program))
    return os.fsdecode(program)
