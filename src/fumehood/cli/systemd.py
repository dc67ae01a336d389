"""Notify systemd that a service is ready."""

import os
import socket
from contextlib import suppress


def notify_ready() -> None:
    if manager := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notice:
            notice.sendto(b"READY=1", manager.replace("@", "\0", 1) if manager[0] == "@" else manager)
