"""Choose the error to raise when a capability's run fails."""

import dataclasses
import re

from fumehood.capabilities.manifest import Manifest
from fumehood.model import text
from fumehood.model.errors import CapabilityCrashed, CapabilityTimedOut, FumehoodError, RightRefused
from fumehood.model.result import Result

LOG_BYTES = 1 << 20

_QUOTED_LINES, _QUOTED_BYTES = 15, 2000
# Without a network there is no gateway to log attempts, so they are recognized by the program's error messages.
_NO_NETWORK = re.compile(
    rb"failure in name resolution|Network is unreachable|EAI_AGAIN|ENETUNREACH|Could not resolve host"
)


def truncate(result: Result) -> Result:
    """Truncate a result's output, so that an error can carry it."""
    stdout, stderr = result.stdout_bytes[:LOG_BYTES], result.stderr_bytes[-LOG_BYTES:]
    is_truncated = result.truncated or max(len(result.stdout_bytes), len(result.stderr_bytes)) > LOG_BYTES
    return dataclasses.replace(result, stdout_bytes=stdout, stderr_bytes=stderr, truncated=is_truncated)


def error_for(manifest: Manifest, result: Result, *, has_network: bool) -> FumehoodError:
    """Return the error for a failed result. Its stderr follows the first line, because logs keep only that line."""
    end = result.stderr_bytes[-_QUOTED_BYTES:]
    lines = text.printable(end.decode(errors="replace")).strip().splitlines()[-_QUOTED_LINES:]
    quoted = "".join([":" if lines else "", *(f"\n  {line}" for line in lines)])
    if result.timed_out or result.out_of_fuel:
        hint = f"Raise limits.{'timeout' if result.timed_out else 'fuel'} in its manifest, or give it less to do."
        return CapabilityTimedOut(f"{manifest.id} {result._ending()}{quoted}", hint)
    if result.out_of_memory:
        return CapabilityCrashed(f"{manifest.id} {result._ending()}{quoted}", "Raise limits.memory_mib.")
    hint = "Name the host in network.allow in its manifest."
    if refused := next((each for each in result.connections if not each.allowed), None):
        target = text.printable(refused.host if refused.port is None else f"{refused.host}:{refused.port}")
        return RightRefused(f"{manifest.id} failed after it was refused {target}{quoted}", hint)
    if not has_network and _NO_NETWORK.search(end):
        return RightRefused(f"{manifest.id} failed because it needs a network, which it does not declare{quoted}", hint)
    return CapabilityCrashed(f"{manifest.id} {result._ending()}{quoted}", "The error's result has its log.")
