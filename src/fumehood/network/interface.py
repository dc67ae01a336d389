"""A routed sandbox's network interface. Every guest has the same addresses, so they stay valid in a fork."""

import concurrent.futures
import os
import struct
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import IO, TypeVar

with suppress(ImportError):  # A client on Windows imports this module.
    import fcntl

T = TypeVar("T")

GUEST, ROUTER, PREFIX = "169.254.77.2", "169.254.77.1", 30
GUEST_MAC, ROUTER_MAC = "06:00:a9:fe:4d:02", "06:00:a9:fe:4d:01"
TAP = "tap0"

_TUNSETIFF, _TUNSETOWNER = 0x400454CA, 0x400454CC
_TAP_FLAGS = 0x0002 | 0x1000 | 0x4000  # A tap, with no packet information and with virtio's headers.


@dataclass(frozen=True)
class NetworkInterface:
    """A tap device. A VMM either inherits `tap` or opens `TAP` inside `namespace`. netd knows it by `id`."""

    namespace: IO[bytes]
    tap: IO[bytes]
    id: str = ""

    def hand_tap_to(self, uid: int) -> None:
        """Let a VMM that runs as `uid` open the tap itself. This requires root."""
        self.tap.close()
        give_tap_to(uid, self.namespace)


def give_tap_to(uid: int, namespace: IO[bytes]) -> None:
    from fumehood.guest import linux  # This import is slow.

    def give() -> None:
        linux.setns(namespace.fileno(), linux.CLONE_NEWNET)
        with ExitStack() as stack:
            fcntl.ioctl(open_tap(stack), _TUNSETOWNER, uid)

    in_new_thread(give)


def open_tap(stack: ExitStack) -> int:
    stack.callback(os.close, fd := os.open("/dev/net/tun", os.O_RDWR))
    fcntl.ioctl(fd, _TUNSETIFF, struct.pack("16sH22x", TAP.encode(), _TAP_FLAGS))
    return fd


def in_new_thread(function: Callable[..., T], *arguments: object) -> T:
    """Call `function` in a short-lived thread, since entering a network namespace affects only the thread."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *arguments).result()
