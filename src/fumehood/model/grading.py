"""What a judge is given, and what it reports."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypedDict

from fumehood.model.languages import Language
from fumehood.model.result import Isolation
from fumehood.model.values import InputFiles, Source

Verdict = Literal[
    "accepted", "wrong_answer", "time_limit", "memory_limit", "output_limit", "runtime_error", "compile_error"
]
Data = str | bytes | os.PathLike[str]


@dataclass(frozen=True)
class Case:
    """One test. `stdin` and `expected` are text, bytes or a `Path`. Only a checker can do without `expected`."""

    stdin: Data = ""
    expected: Data | None = None
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class Tolerance:
    """Compare tokens, and accept a number whose absolute or relative error is at most `error`."""

    error: float


@dataclass(frozen=True)
class Checker:
    """A program that decides whether an output is right. It runs in a sandbox of its own.

    With `testlib`, it is run as `checker INPUT OUTPUT EXPECTED`, and exits with 0 to accept and 1 or 2 to reject.
    With `kattis`, it is run as `checker INPUT EXPECTED DIRECTORY < OUTPUT`, and exits with 42 or 43.
    """

    source: Source
    _: KW_ONLY
    language: str | Language | None = None
    files: InputFiles | None = None
    protocol: Literal["testlib", "kattis"] = "testlib"
    args: Sequence[str] = ()
    cpu_time: float = 10.0
    memory_mib: int | None = None


Compare = Literal["tokens", "lines", "exact"] | Tolerance | Checker | os.PathLike[str]


class GradingArguments(TypedDict, total=False):
    """The keyword arguments of `Pool.judge`. One that is missing or None has its default."""

    cases: Sequence[Case] | None
    language: str | Language | None
    files: InputFiles | None
    compare: Compare | None
    cpu_time: float | None
    wall_time: float | None
    compile_cpu_time: float | None
    memory_mib: int | None
    output_limit: int | None
    max_output_bytes: int | None
    stop_on_failure: bool | None


@dataclass(frozen=True)
class Submission:
    """One item of `Pool.judge_many`, with the arguments of `judge`. Those that are None come from the call."""

    source: Source
    cases: Sequence[Case] | None = None
    _: KW_ONLY
    language: str | Language | None = None
    files: InputFiles | None = None
    compare: Compare | None = None
    cpu_time: float | None = None
    wall_time: float | None = None
    compile_cpu_time: float | None = None
    memory_mib: int | None = None
    output_limit: int | None = None
    max_output_bytes: int | None = None
    stop_on_failure: bool | None = None


@dataclass(frozen=True, kw_only=True)
class CaseReport:
    """How one case went. Times are in seconds, and `peak_memory` is in bytes. `message` says why it failed.

    `stdout` and `stderr` have the first `max_output_bytes` of each stream, and `truncated` says that there was more.
    """

    name: str
    verdict: Verdict
    message: str = ""
    cpu_time: float = 0.0
    wall_time: float = 0.0
    peak_memory: int = 0
    exit_code: int = 0
    signal: int | None = None
    stdout: str = ""
    stderr: str = ""
    truncated: bool = False


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """The outcome of `judge`. `verdict` is that of the first case that failed, and `cases` has those that ran.

    `times_comparable` is False on an emulated backend, where programs run many times slower than on a real processor.
    """

    verdict: Verdict
    backend: str
    isolation: Isolation
    cases: tuple[CaseReport, ...] = ()
    compile_output: str = ""
    times_comparable: bool = True
    unenforced: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether the verdict is `accepted`."""
        return self.verdict == "accepted"

    def __repr__(self) -> str:
        passed = sum(each.verdict == "accepted" for each in self.cases)
        failed = next((f", case {each.name}: {each.message}" for each in self.cases if each.verdict != "accepted"), "")
        return f"<Report: {self.verdict} on {self.backend} ({self.isolation}), {passed} passed{failed}>"
