"""Seccomp filters, which restrict the system calls of a workload that is not in a VM."""

import errno
import os
import struct

# System calls up to this one, Linux 6.10's mseal, have been reviewed. Later ones fail with ENOSYS.
_LAST_REVIEWED = 462

_IS_ARM64 = os.uname().machine == "aarch64"

# Each call has its number on x86-64, and its number on arm64 if it exists there.
_KEY_CALLS = {"add_key": (248, 217), "request_key": (249, 218), "keyctl": (250, 219)}
_IPC_CALLS = {"shmget": (29, 194), "semget": (64, 190), "msgget": (68, 186), "mq_open": (240, 180)}
_IPC_CALLS |= {"memfd_create": (319, 279), "memfd_secret": (447, 447)}
_REFUSED_CALLS: dict[str, dict[str, tuple[int, int | None]]] = {
    "namespaces and mounts": {
        "pivot_root": (155, 41),
        "chroot": (161, 51),
        "mount": (165, 40),
        "umount2": (166, 39),
        "setns": (308, 268),
        "open_tree": (428, 428),
        "move_mount": (429, 429),
        "fsopen": (430, 430),
        "fsconfig": (431, 431),
        "fsmount": (432, 432),
        "fspick": (433, 433),
        "mount_setattr": (442, 442),
        "name_to_handle_at": (303, 264),
        "open_by_handle_at": (304, 265),
    },
    "large parts of the kernel, with a history of exploits": {
        "modify_ldt": (154, None),
        "vmsplice": (278, 75),
        "perf_event_open": (298, 241),
        "fanotify_init": (300, 262),
        "bpf": (321, 280),
        "userfaultfd": (323, 282),
        "io_uring_setup": (425, 425),
        "io_uring_enter": (426, 426),
        "io_uring_register": (427, 427),
    },
    "resources that are not namespaced": {
        "syslog": (103, 116),
        **_KEY_CALLS,
        "quotactl": (179, 60),
        "quotactl_fd": (443, 443),
        "mbind": (237, 235),
        "set_mempolicy": (238, 237),
        "migrate_pages": (256, 238),
        "move_pages": (279, 239),
        "cachestat": (451, 451),
        "set_mempolicy_home_node": (450, 450),
        "kcmp": (312, 272),
        "pidfd_getfd": (438, 438),
        "process_madvise": (440, 440),
    },
    "host administration": {
        "vhangup": (153, 58),
        "acct": (163, 89),
        "settimeofday": (164, 170),
        "swapon": (167, 224),
        "swapoff": (168, 225),
        "reboot": (169, 142),
        "iopl": (172, None),
        "ioperm": (173, None),
        "init_module": (175, 105),
        "delete_module": (176, 106),
        "clock_settime": (227, 112),
        "kexec_load": (246, 104),
        "finit_module": (313, 273),
        "kexec_file_load": (320, 294),
    },
    "obsolete": {
        "uselib": (134, None),
        "ustat": (136, None),
        "sysfs": (139, None),
        "_sysctl": (156, None),
        "lookup_dcookie": (212, 18),
    },
}
_REFUSED = [number for calls in _REFUSED_CALLS.values() for both in calls.values() if (number := both[_IS_ARM64])]
_IOCTL, _SOCKET, _SOCKETPAIR, _CLONE, _PERSONALITY, _OPENAT, _UNSHARE = (
    (29, 198, 199, 220, 92, 56, 97) if _IS_ARM64 else (16, 41, 53, 56, 135, 257, 272)
)
_CLONE3 = 435

_NEW_NAMESPACES = 0x7E02_0080
_TIOCSTI, _TIOCLINUX = 0x5412, 0x541C
_AF_UNIX, _AF_INET, _AF_INET6, _AF_NETLINK = 1, 2, 10, 16
_NETLINK_ROUTE, _IPPROTO_ICMP, _IPPROTO_TCP, _IPPROTO_UDP, _IPPROTO_ICMPV6 = 0, 1, 6, 17, 58
_TYPE_BITS, _SOCK_RAW = 0xF, 3  # SOCK_STREAM and SOCK_DGRAM are below SOCK_RAW.
_PLAIN_PERSONALITIES = (0, 0xFFFF_FFFF)  # PER_LINUX, and the value that queries the current one.

_NATIVE = 0xC000_00B7 if _IS_ARM64 else 0xC000_003E  # A 32-bit call has another, and its own numbers.
_LOAD, _AND, _IF_EQUAL, _IF_ABOVE, _IF_ANY_BIT, _RETURN = 0x20, 0x54, 0x15, 0x25, 0x45, 0x06
_NUMBER, _ARCHITECTURE, _ARGUMENTS = 0, 4, 16  # Offsets into struct seccomp_data.

Program = list[tuple[int, int, int, int]]

_ERRNO = 0x0005_0000
_ALLOW: Program = [(_RETURN, 0, 0, 0x7FFF_0000)]
_DENY: Program = [(_RETURN, 0, 0, _ERRNO | errno.EPERM)]
_ABSENT: Program = [(_RETURN, 0, 0, _ERRNO | errno.ENOSYS)]


def confining_filter() -> bytes:
    """Return the filter for a `process` sandbox."""
    return _assemble(
        *_when(_IF_ABOVE, _LAST_REVIEWED, _ABSENT),  # This also covers the x32 system calls.
        *_no_new_namespaces(),
        *_among([_IOCTL], _argument(1) + _among([_TIOCSTI, _TIOCLINUX], _DENY) + _ALLOW),
        *_among([_PERSONALITY], _argument(0) + _among(_PLAIN_PERSONALITIES, _ALLOW) + _DENY),
        *_among([_SOCKET, _SOCKETPAIR], _sockets()),
        *_among(_REFUSED, _DENY),
    )


def no_namespaces_filter() -> bytes:
    """Return the filter for gVisor, where only a new user namespace matters: it would restore every capability."""
    return _assemble(*_no_new_namespaces())


def case_filter() -> bytes:
    """Return the filter for a judge's case. What these calls create would outlast it, or would hide its memory."""
    return _assemble(*_among([both[_IS_ARM64] for both in (*_KEY_CALLS.values(), *_IPC_CALLS.values())], _ABSENT))


def open_as_stdin_filter(flags: int) -> bytes:
    """Return a filter that answers each `openat` with exactly these flags with descriptor 0. QEMU's jail uses it."""
    return _pack([*_load(_NUMBER), *_among([_OPENAT], _argument(2) + _among([flags], _fail(0))), *_ALLOW])


def ignore_chown_filter() -> bytes:
    """Return a filter under which `fchown` and `fchownat` succeed and do nothing. gVisor's jail uses it."""
    return _pack([*_load(_NUMBER), *_among((55, 54) if _IS_ARM64 else (93, 260), _fail(0)), *_ALLOW])


def _assemble(*rules: tuple[int, int, int, int]) -> bytes:
    """Assemble a filter. `rules` start with the system call's number loaded, and the default is to allow."""
    return _pack([*_load(_ARCHITECTURE), (_IF_EQUAL, 1, 0, _NATIVE), *_ABSENT, *_load(_NUMBER), *rules, *_ALLOW])


def _pack(program: Program) -> bytes:
    return b"".join(struct.pack("HBBI", *instruction) for instruction in program)


def _no_new_namespaces() -> Program:
    return [
        *_among([_CLONE3], _ABSENT),  # A filter cannot read clone3's flags. The C library falls back to clone.
        *_among([_CLONE, _UNSHARE], _argument(0) + _when(_IF_ANY_BIT, _NEW_NAMESPACES, _DENY) + _ALLOW),
    ]


def _sockets() -> Program:
    """Allow only common socket types. Others load kernel modules, and vsock escapes the network namespace."""

    def protocols(*allowed: int) -> Program:
        return _argument(2) + _among(allowed, _ALLOW) + _fail(errno.EPROTONOSUPPORT)

    plain_type = [*_argument(1), (_AND, 0, 0, _TYPE_BITS), *_when(_IF_ABOVE, _SOCK_RAW, _fail(errno.ESOCKTNOSUPPORT))]
    internet = plain_type + protocols(0, _IPPROTO_ICMP, _IPPROTO_TCP, _IPPROTO_UDP, _IPPROTO_ICMPV6)
    return [
        *_argument(0),
        *_among([_AF_UNIX], _ALLOW),
        *_among([_AF_INET, _AF_INET6], internet),
        *_among([_AF_NETLINK], protocols(_NETLINK_ROUTE)),
        *_fail(errno.EAFNOSUPPORT),
    ]


def _load(offset: int) -> Program:
    return [(_LOAD, 0, 0, offset)]


def _argument(index: int) -> Program:
    """Load the low 32 bits of an argument. The kernel ignores the high bits of those that are checked here."""
    return _load(_ARGUMENTS + 8 * index)


def _fail(code: int) -> Program:
    return [(_RETURN, 0, 0, _ERRNO | code)]


def _when(test: int, value: int, action: Program) -> Program:
    return [(test, 0, len(action), value), *action]


def _among(values: list[int] | tuple[int, ...], action: Program) -> Program:
    *others, last = values
    jumps = [(_IF_EQUAL, len(others) - index, 0, value) for index, value in enumerate(others)]
    return jumps + _when(_IF_EQUAL, last, action)
