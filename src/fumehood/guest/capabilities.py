"""Linux capabilities. A set of capabilities is a bit mask."""

import struct

from fumehood.guest import linux
from fumehood.guest.syscalls import Syscalls

_CHOWN, _DAC_OVERRIDE, _FOWNER, _FSETID, _KILL, _SETGID, _SETUID, _SETPCAP = (1 << n for n in (0, 1, 3, 4, 5, 6, 7, 8))
_NET_BIND_SERVICE, _SYS_CHROOT, _MKNOD, _AUDIT_WRITE, _SETFCAP = (1 << n for n in (10, 18, 27, 29, 31))

FILES = _CHOWN | _DAC_OVERRIDE | _FOWNER | _FSETID
DOCKER = (
    FILES | _KILL | _SETGID | _SETUID | _SETPCAP | _NET_BIND_SERVICE | _SYS_CHROOT | _MKNOD | _AUDIT_WRITE | _SETFCAP
)
# What root has on the host's kernel. None of them reaches any code of that kernel which another user cannot.
OWNERS, IDS = FILES | _KILL, _SETGID | _SETUID
# No command has this, so none may trace a process that does. Nothing uses it.
UNTRACEABLE = _AUDIT_WRITE

_PR_SET_SECCOMP, _PR_CAPBSET_READ, _PR_CAPBSET_DROP, PR_SET_NO_NEW_PRIVS = 22, 23, 24, 38
_SECCOMP_MODE_FILTER = 2
_VERSION = 0x20080522


def confinement(seccomp_filter: bytes, kept: int, *, in_new_namespace: bool, allows_setuid: bool = False) -> Syscalls:
    """Return the calls that install a filter, and keep any later program from gaining more than `kept`.

    A process that will be `in_new_namespace` regains the capabilities that this one lacks.
    """
    calls = Syscalls()
    if not allows_setuid:
        calls.add("prctl", PR_SET_NO_NEW_PRIVS, 1)
    add_filter(calls, seccomp_filter)
    for number in range(64):
        try:
            is_held = linux.prctl(_PR_CAPBSET_READ, number) or in_new_namespace
        except OSError:  # This kernel has no capability with so high a number.
            break
        if is_held and not kept >> number & 1:
            calls.add("prctl", _PR_CAPBSET_DROP, number)
    return calls


def add_filter(calls: Syscalls, seccomp_filter: bytes) -> None:
    program = struct.pack("HP", len(seccomp_filter) // 8, calls.address_of(seccomp_filter))
    calls.add("prctl", _PR_SET_SECCOMP, _SECCOMP_MODE_FILTER, program)


def keep_only(calls: Syscalls, kept: int) -> None:
    """Set the effective and permitted capabilities to `kept`, and clear the inheritable ones."""
    sets = struct.pack("6I", *(kept & 0xFFFF_FFFF,) * 2, 0, *(kept >> 32,) * 2, 0)
    calls.add("capset", struct.pack("II", _VERSION, 0), sets)
