"""fumehood's own failures. A program that fails inside a sandbox gives a `Result` instead."""

import math
from typing import TypeVar

from fumehood.model.result import ErrorCode as ErrorCode
from fumehood.model.result import FumehoodError as FumehoodError
from fumehood.model.result import ProgramFailed as ProgramFailed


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
    """A call would move more bytes or files than its limit allows."""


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
    """A wait timed out. What it waited for is still going on."""


class AccessDenied(FumehoodError):
    """The key is not valid or lacks a scope, or the server's operator does not allow what was asked for."""


class Conflict(FumehoodError):
    """A name or an idempotency key is already in use for something else."""


class _Overload(FumehoodError):
    retry_after: float = 1.0  # Seconds.


class QuotaExceeded(_Overload):
    """A tenant or a capability has used up a quota. `retry_after` is when to try again, in seconds."""


class ServerBusy(_Overload):
    """The server's host has no room now. `retry_after` is when to try again, in seconds."""


class InputRejected(InvalidInput):
    """A capability's input is not JSON, is too large or breaks its schema. Nothing has run."""


class RightRefused(AccessDenied):
    """A capability asks for what the operator does not allow, or failed after reaching for what it did not declare."""


class VerificationFailed(FumehoodError):
    """A capability, a receipt or evidence has been altered, or no trusted key has signed it."""


class CapabilityFailed(FumehoodError):
    """A capability ran, and gave no output. `result` has what it wrote."""


class CapabilityCrashed(CapabilityFailed):
    """The capability did not exit with 0."""


class CapabilityTimedOut(CapabilityFailed):
    """The capability ran out of time or of fuel."""


class OutputRejected(CapabilityFailed):
    """The capability's output is not JSON, is too large or breaks its schema."""


class LabFailed(FumehoodError):
    """A lab failed, or was ended, before it was ready."""


PUBLIC = {
    name: kind
    for name, kind in dict(globals()).items()
    if isinstance(kind, type) and issubclass(kind, FumehoodError) and not name.startswith("_")
}
_E = TypeVar("_E", bound=_Overload)


def retry_in(error: _E, seconds: float) -> _E:
    """Tell the caller to try again after that many seconds."""
    error.retry_after = max(1, math.ceil(seconds))
    return error


def code_of(error: FumehoodError) -> ErrorCode | None:
    """Return the error's code. Branch on this, never on the text of a message."""
    return error._code
