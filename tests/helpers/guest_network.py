"""Making connections from inside a sandbox."""

import textwrap

# For programs in a sandbox: a connection through the proxy, or made as if there were none.
DIAL = """
import os, socket, ssl, sys, time
def tunnel(target):
    s = socket.create_connection(("127.0.0.1", int(os.environ["https_proxy"].rpartition(":")[2])))
    s.sendall(f"CONNECT {target} HTTP/1.1\\r\\nHost: {target}\\r\\n\\r\\n".encode())
    head = b""
    while not head.endswith(b"\\r\\n\\r\\n"):
        head += s.recv(1) or sys.exit("it hung up")
    if b" 200 " not in head:
        raise ConnectionError(head.decode().splitlines()[0])
    return s
def direct(target):
    return socket.create_connection(target.rsplit(":", 1))
def rest(s):
    with s:
        try:
            return b"".join(iter(lambda: s.recv(65536), b"")).decode()
        except ConnectionResetError:
            return "reset"
def count(s, data):
    s.sendall(data)
    s.shutdown(socket.SHUT_WR)
    return rest(s)
"""


def python(sb, code, *args):
    return sb.run(DIAL + textwrap.dedent(code), args=list(map(str, args)), timeout=300).check().stdout


def curl(sb, *words):
    return sb.exec(["curl", "-sS", *map(str, words)], timeout=120)


def tried(sb):
    return [(each.host, each.port, each.allowed) for each in sb.connections()]
