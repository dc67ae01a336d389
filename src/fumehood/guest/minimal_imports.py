"""The C modules behind `signal` and `socket`, whose Python wrappers take longer to import than a program to run."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    import signal
    import socket
else:
    import _signal as signal
    import _socket as socket

__all__ = ["signal", "socket"]
