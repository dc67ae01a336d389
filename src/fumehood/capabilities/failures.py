"""Which error a capability's run comes to."""

import dataclasses
import re

from fumehood.capabilities.manifest import Manifest
from fumehood.model import text
from fumehood.model.errors import CapabilityCrashed, CapabilityTimedOut, FumehoodError, RightRefused
from fumehood.model.result import Result

LOG_BYTES = 1 << 20

_QUOTED_LINES, _QUOTED_BYTES = 15, 2000
# With no network there is no gateway to see an attempt, so these are the program's own word for one.
_NO_NETWORK = re.compile(
    rb"failure in name resolution|Network is unreachable|EAI_AGAIN|ENETUNREACH|Could not resolve host"
)


def trimmed(result: Result) -> Result:
    """For an error to carry."""
    stdout, stderr = result.stdout_bytes[:LOG_BYTES], result.stderr_bytes[-LOG_BYTES:]
    is_cut = result.truncated or max(len(result.stdout_bytes), len(result.stderr_bytes)) > LOG_BYTES
    return dataclasses.replace(result, stdout_bytes=stdout, stderr_bytes=stderr, truncated=is_cut)


def of(manifest: Manifest, result: Result, *, has_network: bool) -> FumehoodError:
    """For one that is not `ok`. Logs keep a cause's first line alone, so the program's own words come after it."""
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
        place = text.printable(refused.host if refused.port is None else f"{refused.host}:{refused.port}")
        return RightRefused(f"{manifest.id} failed after it was refused {place}{quoted}", hint)
    if not has_network and _NO_NETWORK.search(end):
        return RightRefused(f"{manifest.id} failed for want of a network, which it does not declare{quoted}", hint)
    return CapabilityCrashed(f"{manifest.id} {result._ending()}{quoted}", "The error's result has its log.")
