"""A relay on loopback, whose connections a test can cut."""

import socket
import threading
from contextlib import contextmanager, suppress


@contextmanager
def relay(port):
    """Yield the relay's port, and a function that drops its current connections."""
    ends, threads = [], []

    def pump(source, target):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def accept():
        with suppress(OSError):
            while True:
                ends.extend(pair := (listener.accept()[0], socket.create_connection(("127.0.0.1", port))))
                for direction in (pair, pair[::-1]):
                    threads.append(threading.Thread(target=pump, args=direction))
                    threads[-1].start()

    def cut():
        for end in list(ends):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (accepting := threading.Thread(target=accept)).start()
        try:
            yield listener.getsockname()[1], cut
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            accepting.join()
            cut()
            for thread in threads:
                thread.join()
            for end in ends:
                end.close()
