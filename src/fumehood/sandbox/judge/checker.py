"""Has a checker program decide on outputs, which wait in a temporary file until the submission's sandbox has gone."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Self

from fumehood.model import text
from fumehood.model.errors import LimitExceeded, NotFound, ProgramFailed, StoreError
from fumehood.model.grading import Checker
from fumehood.model.text import MIB
from fumehood.sandbox.judge import data
from fumehood.sandbox.judge.limits import Limits
from fumehood.sandbox.judge.request import CheckedCase
from fumehood.sandbox.judge.session import Session

_INPUT, _OUTPUT, _EXPECTED, _FEEDBACK = (f".case/{name}" for name in ("input", "output", "expected", ""))
_KATTIS_MESSAGE = f"{_FEEDBACK}judgemessage.txt"
# For each protocol, the exit code that accepts, and those that reject.
_EXIT_CODES = {"testlib": (0, (1, 2)), "kattis": (42, (43,))}
# After these, Python, Java and Go exit with a code that would seem to reject.
_CRASH = re.compile(r'(?m)^(Traceback \(most recent call last\):$|Exception in thread "main"|goroutine \d+ \[running)')
_MESSAGE_BYTES = 1024
_MAX_WAITING_BYTES = 256 * MIB
_HINT = "No verdict was given. Correct the checker, or its protocol."


class Outputs:
    """The outputs of a submission's cases, one after another."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MIB)  # noqa: SIM115
        self._ends = [0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # It is full, and `add` has said so.
            self._file.close()

    def add(self, output: bytes) -> None:
        try:
            self._file.write(output)
            self._file.flush()
        except OSError as error:
            hint = "Free some space there, or set TMPDIR."
            raise StoreError(f"cannot keep an output in {tempfile.gettempdir()}: {error.strerror}", hint) from None

    @property
    def is_full(self) -> bool:
        return self._ends[-1] > _MAX_WAITING_BYTES

    def end_case(self) -> None:
        self._ends.append(self._file.tell())

    def size(self, index: int) -> int:
        return self._ends[index + 1] - self._ends[index]

    def pieces(self, index: int) -> Iterator[bytes]:
        self._file.seek(self._ends[index])
        size = self.size(index)
        for start in range(0, size, data.PIECE):
            yield self._file.read(min(data.PIECE, size - start))


async def compile(session: Session) -> None:
    has_compiled, output = await session.compile()
    if not has_compiled:
        raise ProgramFailed(f"the checker does not compile\n{text.printable(output[:2000])}".rstrip(), _HINT)


async def check(session: Session, checker: Checker, case: CheckedCase, outputs: Outputs, index: int) -> str | None:
    """Return why the output is wrong, or None if it is right."""
    output, is_kattis = data.as_chunks(outputs.pieces(index), outputs.size(index)), checker.protocol == "kattis"
    await session.files.write(_INPUT, case.stdin.chunks())
    await session.files.write(_EXPECTED, case.expected.chunks())
    if not is_kattis:
        await session.files.write(_OUTPUT, output)
    operands = (_INPUT, _EXPECTED, _FEEDBACK) if is_kattis else (_INPUT, _OUTPUT, _EXPECTED)
    cpu_time = session.allowance(float(checker.cpu_time))
    within, args = Limits(cpu_time, 2 * cpu_time, 16 * MIB, MIB), (*operands, *checker.args)
    report = await session.run(case.name, within, output if is_kattis else None, args=args, is_isolated=False)
    accepts, rejects = _EXIT_CODES[checker.protocol]
    said = (await _take_feedback(session) if is_kattis else "") or report.stderr or report.stdout
    said, has_crashed = said[:_MESSAGE_BYTES], report.exit_code != accepts and _CRASH.search(report.stderr)
    if (
        report.verdict not in ("accepted", "runtime_error")
        or report.exit_code not in (accepts, *rejects)
        or has_crashed
    ):
        cause = f"the checker failed on case {case.name}: {report.message or 'it exited with 0'}"
        raise ProgramFailed(f"{cause}\n{text.printable(said)}".rstrip(), _HINT)
    return None if report.exit_code == accepts else said.strip() or "the checker rejected it"


async def _take_feedback(session: Session) -> str:
    try:
        message = await session.files.read(_KATTIS_MESSAGE, MIB)
    except NotFound:
        return ""
    except LimitExceeded:
        message = b""
    await session.files.remove(_KATTIS_MESSAGE)
    return message[:_MESSAGE_BYTES].decode(errors="replace")
