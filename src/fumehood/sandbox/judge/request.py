"""A checked call of `judge`."""

import math
import os
import posixpath
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fumehood.model import checks, languages, text
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.grading import Case, Checker, GradingArguments, Submission, Tolerance
from fumehood.model.languages import Language
from fumehood.model.text import MIB
from fumehood.model.values import InputFiles, Source
from fumehood.plugins import File
from fumehood.sandbox.exec import compiled, program
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.judge import compare
from fumehood.sandbox.judge.data import CaseData

DIRECTORY = "/submission"
MAX_CASES = 100_000

_DEFAULTS: dict[str, Any] = {"compare": "tokens", "cpu_time": 2.0, "memory_mib": 256, "stop_on_failure": True}
_DEFAULTS |= {"max_output_bytes": 4096, "files": {}}
_MIN_OUTPUT_LIMIT = 16 * MIB
_CHECKER_MEMORY_MIB = 512
_MAX_LINKS = 100
_case_memory_mib = checks.size(16 * MIB, 1 << 39, MIB)
# Reports a syntax error as a compiler would.
_CHECK_PYTHON = "import sys; sys.tracebacklimit = 0; compile(open(sys.argv[1], 'rb').read(), sys.argv[1], 'exec')"


class Needs(NamedTuple):
    """The sandbox that a program needs: its language's image, and the memory for its compiler and its cases.

    If it `is_checker`, in another language than the submission's, an image that the call names is not meant for it.
    """

    image: str | None
    memory_mib: int
    is_checker: bool = False

    def over(self, named_image: object) -> dict[str, Any]:
        """Return the arguments for this sandbox, given the image that the call or the configuration names."""
        image = (self.image or named_image) if self.is_checker else (named_image or self.image)
        return {"image": image, "memory_mib": self.memory_mib}


class Step(NamedTuple):
    """A command. The first of `interpreters` that the image has goes before `argv`."""

    argv: list[str]
    interpreters: list[list[str]] | None = None


class JudgedProgram:
    """A submission or a checker: the files to put in `DIRECTORY`, and how to compile and run them."""

    def __init__(
        self, source: Source, language: object, files: InputFiles, memory_mib: int, own: Sequence[Language]
    ) -> None:
        self.program = found = program.from_source(source, language, [], own)  # type: ignore[arg-type]
        if found.file is None or found.is_32_bit:
            cause = "the judge cannot run a WebAssembly module or a 32-bit program"
            raise Unsupported(cause, "Give source code, or a 64-bit Linux program.")
        self.memory_mib = memory_mib
        self.compile_memory_mib = (found.language and found.language.memory_mib) or max(memory_mib, 128)
        name, self.compile, self.run = _steps(found.language, found.file, memory_mib)
        others = inputs.plan_files(files)
        self.files = [*others, File(name, found.file.mode, found.file.content)]
        self.links = sorted({each.name.split("/")[0] for each in others} - {"", "."})
        if {name, ".."} & set(self.links):
            cause = f"an input file would replace the program, {name}, or leave its directory"
            raise InvalidInput(cause, "Rename it.")
        if len(self.links) > _MAX_LINKS:
            raise InvalidInput(f"a submission has more than {_MAX_LINKS} files", "Put them in a directory.")

    def needs(self, *, is_checker: bool = False) -> Needs:
        """Leave room for a guest's kernel and the agent. Few sizes are used, since each has a template of its own."""
        with_room = math.ceil((self.memory_mib * 17 / 16 + 96) / 128) * 128
        return Needs(self.program.image, max(with_room, self.compile_memory_mib), is_checker)


def _steps(language: Language | None, file: File, memory_mib: int) -> tuple[str, Step | None, Step]:
    """Return the name that the source is to have, the command that compiles it, and the one that runs it."""
    name = posixpath.basename(file.name)
    if language and language.compile and isinstance(file.content, bytes):
        build = compiled.plan(language, file.content, name, DIRECTORY, memory_mib)
        is_built = build.run[0].startswith(f"{DIRECTORY}/")
        run = Step(build.run) if is_built else Step(build.run[1:], [build.run[:1]])
        return build.file_name, Step(build.compile[1:], [build.compile[:1]]), run
    path = f"{DIRECTORY}/{name}"
    if language is languages.PYTHON:  # Without its `-u`, which would make each `print` a system call.
        pythons = [each[:1] for each in languages.interpreters(language)]
        return name, Step(["-I", "-S", "-c", _CHECK_PYTHON, path], pythons), Step([path], pythons)
    return name, None, Step([path], languages.interpreters(language) if language else None)


class CheckedCase(NamedTuple):
    name: str
    stdin: CaseData
    expected: CaseData
    output_limit: int


class JudgeRequest:
    """Making one checks all of the input, so that no sandbox starts for a call that cannot work.

    `defaults` are the call's `GradingArguments`, for the values that the submission leaves out.
    """

    def __init__(self, submission: Submission, defaults: Mapping[str, Any], own: Sequence[Language] = ()) -> None:
        checks.check_names(defaults, GradingArguments)
        given = _DEFAULTS | _without_none(defaults) | _without_none(vars(submission))

        def checked(name: str, check: checks.Check, default: object = None) -> Any:
            return checks.checked(name, check, given[name]) if name in given else default

        self.cpu_time: float = checked("cpu_time", checks.seconds)
        self.wall_time: float = checked("wall_time", checks.seconds, 2 * self.cpu_time + 1)
        self.compile_cpu_time: float | None = checked("compile_cpu_time", checks.seconds)
        self.max_output_bytes: int = checked("max_output_bytes", checks.byte_count)
        self.stop_on_failure: bool = checked("stop_on_failure", checks.boolean)
        memory_mib = checked("memory_mib", _case_memory_mib)
        self.submission = JudgedProgram(submission.source, given.get("language"), given["files"], memory_mib, own)
        self.compare = _checked_compare(given["compare"])
        self.checker = _checker(self.compare, own) if isinstance(self.compare, Checker) else None
        output_limit = checked("output_limit", checks.byte_count)
        self.cases = [self._case(each, number, output_limit) for number, each in enumerate(_cases(given), 1)]

    @property
    def needs(self) -> list[Needs]:
        """The submission's sandbox, and then any checker's."""
        if not self.checker:
            return [self.submission.needs()]
        # One in the submission's language gets the same image, which the call may have chosen for its packages.
        is_apart = self.checker.program.image != self.submission.program.image
        return [self.submission.needs(), self.checker.needs(is_checker=is_apart)]

    def _case(self, case: object, number: int, output_limit: int | None) -> CheckedCase:
        if not isinstance(case, Case):
            raise InvalidInput(f"a case cannot be a {type(case).__name__}", 'Give Case(stdin="1 2", expected="3").')
        name, is_exact = str(number if case.name is None else case.name), self.compare == "exact"
        if case.expected is None and not self.checker:
            raise InvalidInput(f"case {name} has no expected output", "Give one, or compare with a checker.")
        stdin = CaseData(case.stdin, f"the input of case {name}", is_exact=is_exact)
        expected = CaseData(
            b"" if case.expected is None else case.expected, f"the expected output of case {name}", is_exact=is_exact
        )
        limit = max(_MIN_OUTPUT_LIMIT, 2 * expected.size) if output_limit is None else output_limit
        return CheckedCase(name, stdin, expected, limit)


def _without_none(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _cases(given: Mapping[str, Any]) -> Sequence[object]:
    cases = given.get("cases", ())
    if isinstance(cases, str | bytes) or not isinstance(cases, Sequence):
        raise InvalidInput(f"cases cannot be a {type(cases).__name__}", "Give a list of Case.")
    if not cases:  # Every submission would be accepted.
        raise InvalidInput("there are no cases", 'Give some, as in cases=[Case(stdin="1 2", expected="3")].')
    if len(cases) > MAX_CASES:
        raise InvalidInput(f"there are more than {MAX_CASES} cases", "Judge them in several calls.")
    return cases


def _checked_compare(given: object) -> str | Tolerance | Checker:
    if isinstance(given, Tolerance):
        if isinstance(given.error, bool) or not isinstance(given.error, int | float) or not 0 <= given.error < math.inf:
            raise InvalidInput(f"a tolerance cannot be {given.error!r:.80}", "Give a number such as 1e-6.")
        return given
    if isinstance(given, os.PathLike):
        return Checker(given)
    if isinstance(given, Checker) or (isinstance(given, str) and given in compare.MODES):
        return given
    hint = f"{text.suggest(str(given)[:80], compare.MODES)} It can also be a Tolerance, a Checker, or a Path to one."
    raise InvalidInput(f"compare cannot be {given!r:.80}", hint)


def _checker(checker: Checker, own: Sequence[Language]) -> JudgedProgram:
    if checker.protocol not in ("testlib", "kattis"):
        raise InvalidInput(f"a checker's protocol cannot be {checker.protocol!r:.80}", "Give testlib or kattis.")
    checks.checked("the checker's cpu_time", checks.seconds, checker.cpu_time)
    program.checked_arguments("the checker's args", checker.args)
    memory_mib = checks.checked("the checker's memory_mib", _case_memory_mib, checker.memory_mib or _CHECKER_MEMORY_MIB)
    return JudgedProgram(checker.source, checker.language, checker.files or {}, memory_mib, own)
