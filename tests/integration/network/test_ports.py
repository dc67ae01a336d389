import asyncio
import re
import socket
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
import websockets
from websockets.sync.client import connect

import fumehood
from tests import support
from tests.helpers import matrix

COUNTER = """
import socket, sys, threading
def count(peer):
    with peer:
        peer.sendall(b"%d" % sum(map(len, iter(lambda: peer.recv(65536), b""))))
server = socket.create_server((sys.argv[1], 8000), family=socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET)
print("up", flush=True)
while True:
    threading.Thread(target=count, args=[server.accept()[0]]).start()
"""


def serve(sb, code, *args):
    assert next(iter(sb.spawn(["python", "-c", code, *args]))).text.startswith("up")


def count(tunnel, size):
    with socket.create_connection((tunnel.host, tunnel.port)) as connection:
        connection.sendall(bytes(size))
        connection.shutdown(socket.SHUT_WR)
        return int(b"".join(iter(lambda: connection.recv(100), b"")))


@pytest.mark.thorough_on("qemu")
@matrix.on("network", firecracker=False)
def test_a_forwarded_port_works_without_a_network_and_across_a_rollback(sb):
    serve(sb, COUNTER, "127.0.0.1")
    with sb.forward(8000) as tunnel, ThreadPoolExecutor(8) as threads:
        assert (tunnel.host, tunnel.url) == ("127.0.0.1", f"http://127.0.0.1:{tunnel.port}")
        sizes = [0, 4 << 20, *range(20)]
        assert list(threads.map(lambda size: count(tunnel, size), sizes)) == sizes
        if (snapshot := sb.snapshot()).has_memory:
            sb.rollback(snapshot)
            assert count(tunnel, 5) == 5
        fumehood.remove_snapshot(snapshot)
    with pytest.raises(ConnectionRefusedError):
        count(tunnel, 1)


def test_a_websocket(start):
    sb = start(fumehood.Sandbox(backend="process"))
    sb.files.upload(websockets.__path__[0], "websockets")
    code = """if True:
    from websockets.sync.server import serve
    with serve(lambda ws: [ws.send(each.upper()) for each in ws], "0.0.0.0", 8000) as server:
        print("up", flush=True) or server.serve_forever()"""
    serve(sb, code)
    with connect(sb.forward(8000).url.replace("http", "ws"), proxy=None) as ws:
        assert [ws.send(word) or ws.recv() for word in ("a", "b" * 100_000)] == ["A", "B" * 100_000]


def test_a_port_that_is_closed_taken_or_wrong(start):
    sb = start(fumehood.Sandbox(backend="process"))
    tunnel = sb.forward(8000)
    with pytest.raises(ConnectionResetError), socket.create_connection((tunnel.host, tunnel.port)) as connection:
        connection.recv(1)
    serve(sb, COUNTER, "::1")
    assert count(tunnel, 3) == 3
    with pytest.raises(fumehood.InvalidInput, match=f"cannot listen on 127.0.0.1:{tunnel.port}: Address already"):
        sb.forward(8000, host_port=tunnel.port)
    for wrong in ({"port": 0}, {"port": 80, "host": "example.com"}, {"port": 80, "host_port": -1}):
        with pytest.raises(fumehood.InvalidInput):
            sb.forward(**wrong)
    with socket.create_connection((tunnel.host, tunnel.port)) as connection, pytest.raises(ConnectionResetError):
        count(tunnel, 1)
        sb.close()
        connection.recv(1)
    with pytest.raises(ConnectionRefusedError):
        count(tunnel, 1)
    with pytest.raises(fumehood.SandboxGone):
        sb.forward(8000)


def test_a_port_is_forwarded_with_asyncio():
    async def main():
        async with fumehood.aio.Sandbox(backend="process") as sb, sb.forward(8000, host="::1") as tunnel:
            await anext(aiter(await sb.spawn(["python", "-c", COUNTER, "0.0.0.0"])))
            return tunnel.url.rpartition(":")[0], await asyncio.to_thread(count, tunnel, 7)

    assert asyncio.run(main()) == ("http://[::1]", 7)


def test_the_command_publishes_a_port():
    command = [*support.COMMAND, "run", "--backend", "process", "-p", "0:8000", "--", "python", "-um", "http.server"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=-1, stderr=-1, text=True) as process:
        try:
            target = re.fullmatch(r"fumehood: port 8000 is at (127.0.0.1:\d+)\n", process.stderr.readline())[1]
            assert process.stdout.readline().startswith("Serving")
            with urllib.request.urlopen(f"http://{target}") as reply:
                assert b"Directory listing" in reply.read()
        finally:
            process.terminate()
