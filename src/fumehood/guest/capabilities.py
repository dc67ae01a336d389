"""Linux capabilities. A set of capabilities is a bit mask."""

import errno

from fumehood.guest import linux

_CHOWN, _DAC_OVERRIDE, _FOWNER, _FSETID, _KILL, _SETGID, _SETUID, _SETPCAP = (1 << n for n in (0, 1, 3, 4, 5, 6, 7, 8))
_NET_BIND_SERVICE, _SYS_CHROOT, _MKNOD, _AUDIT_WRITE, _SETFCAP = (1 << n for n in (10, 18, 27, 29, 31))

FILES = _CHOWN | _DAC_OVERRIDE | _FOWNER | _FSETID
DOCKER = (
    FILES | _KILL | _SETGID | _SETUID | _SETPCAP | _NET_BIND_SERVICE | _SYS_CHROOT | _MKNOD | _AUDIT_WRITE | _SETFCAP
)

_PR_CAPBSET_DROP = 24


def limit_bounding_set(kept: int) -> None:
    """Drop all but `kept` from the bounding set, so that no program started later can gain another capability."""
    for number in range(64):
        if not kept >> number & 1:
            try:
                linux.prctl(_PR_CAPBSET_DROP, number)
            except OSError as error:
                if error.errno == errno.EINVAL:  # This kernel has no capability with so high a number.
                    return
                raise
