"""`fumehood judge --batch`: judges a file of submissions, and resumes from the reports that are already written."""

import argparse
import dataclasses
import functools
import hashlib
import os
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import aclosing
from pathlib import Path
from typing import Any, NamedTuple

from fumehood.cli import json_lines, render
from fumehood.cli.flags import OWN_FAILURE
from fumehood.cli.report_file import ReportFile
from fumehood.model import checks
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound, ProgramFailed
from fumehood.model.grading import Case, Checker, Submission
from fumehood.sandbox.judge import case_files, fields
from fumehood.sandbox.pool import Pool
from fumehood.sandbox.provider import Provider

# After this many errors in a row, the cause is probably not the submissions.
_MAX_ERRORS = 20
_OF_ONE_LINE = (InvalidInput, NotFound, ProgramFailed)


class _Line(NamedTuple):
    number: int
    id: str | int
    digest: str  # Of the line and of the flags, which together decide the verdict.
    submission: Submission


class Batch:
    def __init__(self, arguments: argparse.Namespace, grading: dict[str, Any], tests: Path | None) -> None:
        self._path, self._grading, self._tests, self._as_json = Path(arguments.batch), grading, tests, arguments.json
        self._output = Path(arguments.output) if arguments.output else self._path.with_suffix(".reports.jsonl")
        self._jobs = checks.checked("--jobs", checks.integer(1, 4096), arguments.jobs or _processors())
        self._flags = repr((sorted(grading.items()), tests))
        self._cases_in = functools.lru_cache(256)(case_files.cases_in)
        self._verdicts: Counter[str] = Counter()
        self._errors = self._total = self._last_judged = 0
        if self._output.exists() and self._path.exists() and self._output.samefile(self._path):
            raise InvalidInput("the reports would replace the batch", "Give --output another name.")

    async def judge(self, provider: Provider, sandbox: dict[str, Any]) -> int:
        with ReportFile(self._output) as reports:
            self._check(reports)
            if self._verdicts.total() < self._total:
                async with Pool(self._jobs, _provider=provider, **sandbox) as pool:
                    await self._judge_the_rest(pool, reports)
        if self._as_json:
            counts = {"total": self._total, "verdicts": self._verdicts, "errors": self._errors}
            render.print_json(counts | {"output": os.fspath(self._output)})
        else:
            print(f"{self._summary()}\nThe reports are in {self._output}.")
        if missing := self._total - self._verdicts.total():
            have, them = ("has", "it") if missing == 1 else ("have", "them")
            render.warn(f"{missing} of the submissions {have} no report. Run the command again to retry {them}.")
        return OWN_FAILURE if missing else 0

    def _check(self, reports: ReportFile) -> None:
        """Read the whole batch first, so that a mistake in its last line does not stop it hours later."""
        seen: set[str] = set()
        for line in self._lines():
            if (key := str(line.id)) in seen:
                raise InvalidInput(f"two submissions in {self._path} have the id {key!r:.80}", "Give each its own.")
            seen.add(key)
            if verdict := reports.verdict_of(line.id, line.digest):
                self._verdicts[verdict] += 1
                self._last_judged = line.number
        if not seen:
            raise InvalidInput(f"there are no submissions in {self._path}", "Write one on each line.")
        self._total = len(seen)

    async def _judge_the_rest(self, pool: Pool, reports: ReportFile) -> None:
        def submissions() -> Iterator[Submission]:
            for line in self._lines():
                if not reports.verdict_of(line.id, line.digest):
                    pending.append(line)
                    yield line.submission

        pending: deque[_Line] = deque()
        progress, errors_in_a_row = _Progress(self._verdicts.total()), 0
        async with aclosing(pool.judge_many(submissions(), **self._grading)) as outcomes:
            async for outcome in outcomes:
                line = pending.popleft()
                if isinstance(outcome, FumehoodError):
                    progress.clear()
                    render.warn(FumehoodError(f"submission {line.id!r:.80}: {outcome.cause}", outcome.hint))
                    self._errors += 1
                    # Those that failed in an earlier run all come first, and must not keep it from the rest.
                    errors_in_a_row += line.number > self._last_judged and not isinstance(outcome, _OF_ONE_LINE)
                    if errors_in_a_row == _MAX_ERRORS:
                        break
                else:
                    reports.add(line.id, line.digest, fields.report_fields(outcome))
                    self._verdicts[outcome.verdict] += 1
                    errors_in_a_row = 0
                progress.show(self._verdicts.total(), self._summary)
        progress.clear()

    def _summary(self) -> str:
        counts = [f"{count} {verdict}" for verdict, count in self._verdicts.most_common()]
        counts += [f"{self._errors} not judged"] * bool(self._errors)
        return f"{self._verdicts.total()} of {self._total} judged{': ' * bool(counts)}{', '.join(counts)}"

    def _lines(self) -> Iterator[_Line]:
        for number, given in json_lines.read(self._path):
            digest = hashlib.sha256(ascii((sorted(given.items()), self._flags)).encode()).hexdigest()[:16]
            try:
                if type(id := given.pop("id", number)) not in (str, int):
                    raise InvalidInput(f"an id cannot be {id!r:.80}", "Give text or a whole number.")
                yield _Line(number, id, digest, self._submission(given))
            except FumehoodError as error:
                raise type(error)(f"line {number} of {self._path}: {error.cause}", error.hint) from None

    def _submission(self, given: dict[str, Any]) -> Submission:
        """A line may also name files, which are relative to the batch."""
        self._take_file(given)
        if isinstance(checker := given.get("checker"), dict):
            self._take_file(checker)
        tests = self._beside(given, "tests")
        if tests and given.get("cases") is not None:
            raise InvalidInput("it has both tests and cases", "Give one.")
        submission = fields.submission_from(given)
        if submission.cases is not None:
            return submission
        if not (tests := tests or self._tests):
            raise InvalidInput("it has no cases", 'Give it "cases" or "tests", or name TESTS in the command.')
        has_checker = isinstance(submission.compare or self._grading["compare"], Checker)
        cases: list[Case] = self._cases_in(tests, needs_expected=not has_checker)
        return dataclasses.replace(submission, cases=cases)

    def _take_file(self, given: dict[str, Any]) -> None:
        if (path := self._beside(given, "file")) and given.setdefault("code", path) is not path:
            raise InvalidInput("it has both code and a file", "Give one.")

    def _beside(self, given: dict[str, Any], name: str) -> Path | None:
        value = given.pop(name, None)
        return None if value is None else self._path.parent / checks.checked(name, checks.string, value)


class _Progress:
    """One line that is rewritten on a terminal. A log gets a line now and then."""

    def __init__(self, done_before: int) -> None:
        self._is_terminal, self._done_before = sys.stderr.isatty(), done_before
        self._started = self._shown_at = time.monotonic()

    def show(self, done: int, summary: Callable[[], str]) -> None:
        if (now := time.monotonic()) - self._shown_at >= (0.1 if self._is_terminal else 10):
            self._shown_at = now
            line = f"{summary()} ({(done - self._done_before) / (now - self._started):.1f} a second)"
            if self._is_terminal:
                line = f"\r\033[K{line[: (os.get_terminal_size(2).columns or 80) - 1]}"
            print(line, end="" if self._is_terminal else "\n", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._is_terminal:
            print("\r\033[K", end="", file=sys.stderr, flush=True)


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
