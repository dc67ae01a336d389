"""A call's outcome: a `Result` or a `FumehoodError`. They share a module because each refers to the other."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, Self

Isolation = Literal["vm", "gvisor", "emulated", "process", "wasm"]

# Signals have Linux's numbers, whichever system the caller is on.
_NAMES = (
    "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT CHLD CONT STOP TSTP TTIN TTOU URG "
    "XCPU XFSZ VTALRM PROF WINCH IO PWR SYS"
)
SIGNALS = {f"SIG{name}": number for number, name in enumerate(_NAMES.split(), 1)}
SIGNALS |= {"SIGIOT": 6, "SIGCLD": 17, "SIGPOLL": 29, "SIGRTMIN": 34, "SIGRTMAX": 64}


def signal_name(number: int) -> str:
    return next((name for name, each in SIGNALS.items() if each == number), str(number))


@dataclass(frozen=True, kw_only=True)
class Usage:
    """The resources that a run used, measured outside the guest.

    `wall_time` covers only the program. `cpu_time` and `peak_memory_bytes` cover the whole sandbox.
    """

    wall_time: float = 0.0
    cpu_time: float = 0.0
    peak_memory_bytes: int = 0


@dataclass(frozen=True, kw_only=True)
class Output:
    """A chunk of output as it arrives. A character split between two chunks is in the second one's `text`."""

    stream: Literal["stdout", "stderr"]
    data: bytes
    text: str


@dataclass(frozen=True, kw_only=True)
class ConnectionInfo:
    """One connection or DNS lookup that a sandbox attempted, as the host saw it. `time` is a Unix time.

    `rule` is the rule that decided it. `reason` says why it was refused, or why it failed though it was allowed.
    """

    number: int
    time: float
    protocol: Literal["tcp", "udp", "icmp", "other", "dns"]
    host: str
    port: int | None
    allowed: bool = False
    rule: str | None = None
    reason: str = ""
    address: str | None = None
    proxy: str | None = None
    bytes_sent: int = 0
    bytes_received: int = 0
    open: bool = True


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """How a program ended and what it wrote. `exit_code` is 128 + n after signal n.

    `timed_out`, `out_of_memory`, `out_of_fuel` and `truncated` say which limit was exceeded. `unenforced` lists the
    default protections that did not apply, and `files` has the collected files.
    """

    exit_code: int
    backend: str
    isolation: Isolation
    stdout_bytes: bytes = b""
    stderr_bytes: bytes = b""
    signal: int | None = None
    timed_out: bool = False
    out_of_memory: bool = False
    out_of_fuel: bool = False
    truncated: bool = False
    unenforced: tuple[str, ...] = ()
    files: dict[str, bytes] = field(default_factory=dict)
    usage: Usage = Usage()
    connections: tuple[ConnectionInfo, ...] = ()

    @property
    def stdout(self) -> str:
        """Standard output as UTF-8 text, with U+FFFD for bytes that are not."""
        return self.stdout_bytes.decode(errors="replace")

    @property
    def stderr(self) -> str:
        """Standard error as UTF-8 text, with U+FFFD for bytes that are not."""
        return self.stderr_bytes.decode(errors="replace")

    @property
    def ok(self) -> bool:
        """Whether the program exited with 0, in time."""
        return self.exit_code == 0 and not self.timed_out

    def check(self) -> Self:
        """Return this result if it is `ok`, and otherwise raise `ProgramFailed`."""
        if self.ok:
            return self
        raise ProgramFailed(f"the program {self._ending()}\n{self.stderr[-2000:]}".rstrip(), result=self)

    def _ending(self) -> str:
        if self.timed_out:
            return "timed out"
        if self.out_of_memory:
            return "ran out of memory"
        if self.out_of_fuel:
            return "ran out of fuel"
        if self.signal is not None:
            return f"was killed by signal {signal_name(self.signal)}"
        return f"exited with {self.exit_code}"

    def __repr__(self) -> str:
        def brief(text: str) -> str:
            return repr(text if len(text) <= 200 else text[:200] + "...")

        output = f"stdout={brief(self.stdout)} stderr={brief(self.stderr)}"
        return f"<Result: {self._ending()} on {self.backend} ({self.isolation}), {output}>"


class ErrorCode(StrEnum):
    """Causes that fumehood's own code tells apart, where an error's class is not precise enough."""

    NO_SUCH_USER = "no_such_user"
    NO_SPACE = "no_space"
    UNKNOWN_OPERATION = "unknown_operation"
    EXPIRED = "expired"


class FumehoodError(Exception):
    """The base of all fumehood's errors. `cause` says what went wrong, `hint` says what to do, and `str()` has both.

    `result` is set if the program had already run, so that its output is not lost.
    """

    ok = False  # `Pool.map` gives errors among its results, so both have this.

    def __init__(
        self, cause: str, hint: str = "", *, result: Result | None = None, _code: ErrorCode | None = None
    ) -> None:
        super().__init__(cause, hint)
        self.cause, self.hint, self.result, self._code = cause, hint, result, _code

    def __str__(self) -> str:
        return f"{self.cause}\n{self.hint}" if self.hint else self.cause


class ProgramFailed(FumehoodError):
    """The program failed or timed out. Only `Result.check()` raises this."""
