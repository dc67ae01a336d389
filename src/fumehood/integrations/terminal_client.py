"""The program that joins a terminal to the socket of `terminal_socket.py`."""

import os
import select
import shutil
import socket
import sys
import termios
import tty
from contextlib import ExitStack


def main(path: str) -> None:
    with ExitStack() as stack:
        connection = stack.enter_context(socket.socket(socket.AF_UNIX))
        connection.connect(path)
        columns, rows = shutil.get_terminal_size()
        connection.sendall(f"{rows} {columns}\n".encode())
        if os.isatty(0):
            stack.callback(termios.tcsetattr, 0, termios.TCSADRAIN, termios.tcgetattr(0))
            tty.setraw(0)
        sources = [connection.fileno(), 0]
        while True:
            if select.select(sources, [], [])[0][0] != 0:
                if not (data := connection.recv(1 << 16)):
                    return
                sys.stdout.buffer.write(data)
                sys.stdout.buffer.flush()
            elif data := os.read(0, 4096):
                connection.sendall(data)
            else:
                sources.remove(0)
                connection.sendall(b"\x04")  # What Ctrl-D types.


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except OSError as error:
        sys.exit(f"fumehood: the sandbox cannot be reached, so its sample has probably ended: {error.strerror}")
