"""A real server on loopback: a pooled run, a hundred clients at once, and clients that stop reading."""

import argparse
import http.client
import json
import os
import socket
import statistics
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import fumehood
from benchmarks.race import CODE, bare_python, race
from benchmarks.report import heading, target
from fumehood import config
from tests import support
from tests.helpers import servers

CLIENTS = 100


def connection_to(server):
    return closing(http.client.HTTPConnection("127.0.0.1", server.port))


def post(connection, key, path, body):
    connection.request("POST", f"/api/v1{path}", json.dumps(body).encode(), {"Authorization": f"Bearer {key}"})
    reply = connection.getresponse()
    return reply.status, json.loads(reply.read())


def pooled(server, backend):
    api = server.admin
    api.ok("PUT", "/pools/@python", {"size": 2, "backend": backend})

    def settle():
        support.wait_until(lambda: api.ok("GET", "/pools")[0]["ready"] == 2 and pool.ready == 2)
        time.sleep(0.3)

    with connection_to(server) as connection, fumehood.Pool(2, backend=backend) as pool:
        contenders = {
            "bare Python": bare_python,
            f"Pool.run, {backend}": lambda: pool.run(CODE).stdout,
            f"POST /run, {backend}": lambda: post(connection, api.key, "/run", {"code": CODE})[1]["stdout"],
        }
        bare, _, served = race(contenders, 30, before_each=settle)
    api.ok("DELETE", "/pools/@python")
    target(f"a pooled POST /run on {backend}", served / bare, "x", at_most=1.5)
    print()


def many_clients(server, seconds):
    """Use ten tenants. Each run prints a unique word, which it gets through its code, its input and a variable."""
    keys = [server.tenant().key for _ in range(10)]
    for key in keys:
        servers.Api(server, key).ok("POST", "/run", {"code": CODE})  # Makes its template.
    deadline = time.monotonic() + seconds

    def one_run(connection, key):
        word = os.urandom(8).hex()
        body = {"code": f"import os; print({word!r}, input(), os.environ['W'])", "stdin": word, "env": {"W": word}}
        try:
            status, result = post(connection, key, "/run", body)
        except (OSError, http.client.HTTPException) as error:
            return f"lost to {type(error).__name__}"
        if status != 200 or not result["ok"]:
            return f"lost with status {status}"
        return "right" if result["stdout"].split() == [word] * 3 else "wrong"

    def client(number):
        outcomes = []
        with connection_to(server) as connection:
            while (started := time.monotonic()) < deadline:
                outcomes.append((one_run(connection, keys[number % 10]), time.monotonic() - started))
        return outcomes

    with ThreadPoolExecutor(CLIENTS) as pool:
        outcomes, times = zip(*(each for found in pool.map(client, range(CLIENTS)) for each in found), strict=True)
    print(
        f"{CLIENTS} clients made {len(times)} runs: median {statistics.median(times):.1f} s, slowest {max(times):.1f} s"
    )
    print(", ".join(f"{count} {outcome}" for outcome, count in Counter(outcomes).most_common()))
    target("requests lost", sum(each.startswith("lost") for each in outcomes), "", at_most=0)
    target("replies with other output", outcomes.count("wrong"), "", at_most=0)
    print()


def stalled(server, seconds):
    """Request endless output through each streaming route, and then stop reading."""
    api, flood = server.admin, ["cat", "/dev/zero"]
    sandbox = api.create()

    def resident():
        return int(support.status(server.process.pid)["VmRSS"].split()[0]) / 1024

    def send(stack, line, body="", headers=""):
        connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        head = f"Host: a\r\nAuthorization: Bearer {api.key}\r\nContent-Length: {len(body)}\r\n{headers}"
        connection.sendall(f"{line} HTTP/1.1\r\n{head}\r\n{body}".encode())
        assert connection.recv(12)[9:] in (b"200", b"101")

    with ExitStack() as stack:
        before, path = resident(), f"/api/v1{sandbox}"
        pid = api.ok("POST", f"{sandbox}/processes", {"command": flood})["pid"]
        send(stack, f"GET {path}/processes/{pid}/output")
        send(stack, f"POST {path}/exec", json.dumps({"command": flood, "stream": True, "max_output_bytes": 1 << 20}))
        api.exec(sandbox, "truncate -s 900M large")
        send(stack, f"GET {path}/files?path=large")
        upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
        upgrade += f"Sec-WebSocket-Key: {'A' * 22}==\r\n"
        send(stack, f"GET {path}/terminal?command=yes", headers=upgrade)
        next(pieces := iter(stack.enter_context(api.connect()).sandbox(sandbox.rpartition("/")[2]).spawn(flood)))
        stack.callback(pieces.close)
        time.sleep(10)
        full = resident()
        time.sleep(seconds)
        after = resident()
    print(f"The server held {before:.1f} MiB, {full:.1f} with five stalled readers, and {after:.1f} {seconds} s later")
    target("growth while they stay stalled", after - full, " MiB", at_most=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    seconds = parser.parse_args().seconds
    heading()
    settings = {"backend": "auto", "tenant_backends": "process", "allow_weak_isolation": True}
    default = fumehood.run(CODE).backend
    with (
        servers.temporary_store(config.load().host.home) as store,
        servers.running(servers.Server(store, **settings)) as server,
    ):
        for backend in (default, "process"):
            pooled(server, backend)
        many_clients(server, seconds)
        stalled(server, seconds // 2)


if __name__ == "__main__":
    main()
