"""fumehood's own failures. A program that fails inside a sandbox gives a `Result` instead."""

import errno
import math
from typing import TypeVar

from fumehood.model.result import ErrorCode as ErrorCode
from fumehood.model.result import FumehoodError as FumehoodError
from fumehood.model.result import ProgramFailed as ProgramFailed


class InvalidInput(FumehoodError, ValueError):
    """An argument or a setting is wrong."""


class NotFound(FumehoodError):
    """A named file, image, snapshot, volume or process does not exist."""


class Unsupported(FumehoodError):
    """The request is valid, but this backend or host cannot carry it out."""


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
    """The sandbox did not start. The message ends with its logs."""


class ProtocolError(SandboxGone):
    """The guest violated the protocol, so the sandbox was destroyed."""


class ServerUnreachable(SandboxGone):
    """The connection to the server failed or was interrupted. A sandbox there may still be running."""


class SandboxPaused(FumehoodError):
    """The sandbox must be resumed first."""


class StillRunning(FumehoodError, TimeoutError):
    """A wait timed out. The process that it waited for is still running."""


class AccessDenied(FumehoodError):
    """The key is not valid or lacks a scope, or the server's operator does not allow the request."""


class Conflict(FumehoodError):
    """A name or an idempotency key is already in use for something else."""


class _RetryableError(FumehoodError):
    retry_after: float = 1.0  # Seconds.


class QuotaExceeded(_RetryableError):
    """A tenant or a capability has used up a quota. `retry_after` is when to try again, in seconds."""


class ServerBusy(_RetryableError):
    """The server's host has no room now. `retry_after` is when to try again, in seconds."""


class InputRejected(InvalidInput):
    """A capability's input is not JSON, is too large or breaks its schema. Nothing has run."""


class RightRefused(AccessDenied):
    """A capability asks for more than the policy allows, lacks a secret, or failed after a connection was refused."""


class VerificationFailed(FumehoodError):
    """A capability, a receipt or evidence has been altered, or no trusted key has signed it."""


class CapabilityFailed(FumehoodError):
    """A capability ran but produced no valid output. `result` has its log."""


class CapabilityCrashed(CapabilityFailed):
    """The capability did not exit with 0, or ran out of memory."""


class CapabilityTimedOut(CapabilityFailed):
    """The capability ran out of time or of fuel."""


class OutputRejected(CapabilityFailed):
    """The capability's output is not JSON, is too large or breaks its schema."""


class LabFailed(FumehoodError):
    """A lab failed, or was stopped, before it was ready."""


PUBLIC = {
    name: kind
    for name, kind in dict(globals()).items()
    if isinstance(kind, type) and issubclass(kind, FumehoodError) and not name.startswith("_")
}
# The errors with which a host says that it has run out of descriptors, processes or memory.
EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.ENOMEM)
_E = TypeVar("_E", bound=_RetryableError)


def retry_in(error: _E, seconds: float) -> _E:
    """Set the error's `retry_after`, rounded up to whole seconds."""
    error.retry_after = max(1, math.ceil(seconds))
    return error


def out_of_resources(error: OSError) -> BackendUnavailable:
    hint = "Run fewer sandboxes at once, or raise the host's limits: each needs about ten open files (`ulimit -n`)."
    return BackendUnavailable(f"the host cannot start another sandbox: {error}", hint)


def code_of(error: FumehoodError) -> ErrorCode | None:
    """Return the error's code. Branch on this, never on the text of a message."""
    return error._code
