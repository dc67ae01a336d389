"""fumehood's own failures. A program that fails inside a sandbox gives a `Result` instead."""

from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from fumehood.model.result import Result


class FumehoodError(Exception):
    """The root of them all. `cause` is what went wrong, `hint` is what to do, and `str()` has both.

    `result` is set if the program had already run, so that its output is not lost.
    """

    # As a failed `Result`'s, for where `Pool.map` gives one in a result's place.
    ok = False

    def __init__(self, cause: str, hint: str = "", *, result: "Result | None" = None) -> None:
        super().__init__(cause, hint)
        self.cause = cause
        self.hint = hint
        self.result = result

    def __str__(self) -> str:
        return f"{self.cause}\n{self.hint}" if self.hint else self.cause


class InvalidInput(FumehoodError, ValueError):
    """An argument or a setting is wrong."""


class NotFound(FumehoodError):
    """A named file, image, snapshot or process does not exist."""


class Unsupported(FumehoodError):
    """What was asked for is valid, but cannot be done here."""


class BackendUnavailable(FumehoodError):
    """No backend that the call accepts works on this host."""


class BuildFailed(FumehoodError):
    """An image, the kernel or a download could not be made."""


class StoreError(FumehoodError):
    """`FUMEHOOD_HOME` cannot be read or written."""


class LimitExceeded(FumehoodError):
    """More would come out of the sandbox than the call allows."""


class SandboxGone(FumehoodError):
    """The sandbox died or stopped answering."""


class BootFailed(SandboxGone):
    """The sandbox never came up. The message ends with its logs."""


class ProtocolError(SandboxGone):
    """The guest broke the protocol, and was destroyed for it."""


class ServerUnreachable(SandboxGone):
    """The connection to the server failed or was cut. A sandbox there may still be running."""


class SandboxPaused(FumehoodError):
    """The sandbox must be resumed first."""


class StillRunning(FumehoodError, TimeoutError):
    """A wait ended before what it waited for did."""


class AccessDenied(FumehoodError):
    """The key is not valid or lacks a scope, or the server's operator does not allow what was asked for."""


class Conflict(FumehoodError):
    """A name or an idempotency key is in use for something else."""


class _Overload(FumehoodError):
    retry_after: float = 1.0  # Seconds.


class QuotaExceeded(_Overload):
    """A tenant or a capability has used all that it may. `retry_after` is when to try again, in seconds."""


class ServerBusy(_Overload):
    """The server's host has no room now. `retry_after` is when to try again, in seconds."""


class ProgramFailed(FumehoodError):
    """Raised only by `Result.check()`."""


class InputRejected(InvalidInput):
    """A capability's input is not JSON, is too large or breaks its schema. Nothing has run."""


class RightRefused(AccessDenied):
    """A capability asks for what the operator does not allow, or failed after reaching for what it did not declare."""


class VerificationFailed(FumehoodError):
    """A capability, a receipt or evidence has been altered, or no trusted key has signed it."""


class CapabilityFailed(FumehoodError):
    """A capability ran, and gave no output. `result` has what it wrote."""


class CapabilityCrashed(CapabilityFailed):
    """It did not exit with 0."""


class CapabilityTimedOut(CapabilityFailed):
    """It ran out of time or of fuel."""


class OutputRejected(CapabilityFailed):
    """What it wrote is not JSON, is too large or breaks its schema."""


class LabFailed(FumehoodError):
    """A lab failed, or was ended, before it was ready."""


_E = TypeVar("_E", bound=_Overload)


def later(error: _E, seconds: float) -> _E:
    error.retry_after = max(1, -int(-seconds // 1))
    return error
