"""A spawned process keeps printing while no server is running, and its output waits for the next."""

import signal
import time
from contextlib import closing

import pytest

from tests import support
from tests.helpers import matrix

pytestmark = pytest.mark.slow

# Once it is told to, it waits for the server to be killed, and prints far more than a stream's window holds.
PRINTER = """
import os, sys, time
print("ready", flush=True)
while not os.path.exists("go"): time.sleep(0.02)
time.sleep(1)
for number in range(int(sys.argv[1])): print(f"{number:19999}", flush=True)
open("done", "w").write(str(time.time()))
sys.exit(7)
"""


def print_while_down(server, lines, seconds):
    """Return the numbers that a reader gets after the restart, and the result. The program must end in `seconds`."""
    api = server.admin
    sandbox = api.create()
    pid = api.ok("POST", f"{sandbox}/processes", {"command": ["python3", "-c", PRINTER, str(lines)]})["pid"]
    with closing(api.lines("GET", f"{sandbox}/processes/{pid}/output")) as output:
        next(output)
    api.put(f"{sandbox}/files", params={"path": "go"}).raise_for_status()
    server.stop(signal.SIGKILL)
    time.sleep(seconds)
    restarted = time.time()
    server.start()
    *output, last = api.lines("GET", f"{sandbox}/processes/{pid}/output")
    assert float(api.exec(sandbox, "cat done")["stdout"]) < restarted
    return "".join(each["text"] for each in output).split(), last["result"]


@pytest.mark.parametrize("backend", matrix.some_thorough(["gvisor", "qemu", "process"], "qemu", "process"))
def test_no_output_is_lost_within_the_bound(new_server, backend):
    numbers, result = print_while_down(new_server(backend=backend), 300, 25 if backend == "qemu" else 8)
    assert list(map(int, numbers)) == list(range(300))
    assert (result["exit_code"], result["truncated"]) == (7, False)


@pytest.mark.thorough
def test_beyond_the_bound_the_oldest_output_is_dropped(new_server):
    numbers, result = print_while_down(new_server(), 2000, 25)
    assert int(numbers[-1]) == 1999
    assert 400 < len(numbers) < 500
    assert (result["exit_code"], result["truncated"]) == (7, True)


def test_a_server_that_only_stalls_loses_nothing(new_server):
    server = new_server(backend="process")
    with server.admin.connect() as remote, remote.Sandbox() as sb:
        size, chunks = 0, iter(sb.spawn("echo; until test -e go; do sleep 0.02; done; head -c 30000000 /dev/zero"))
        next(chunks)
        sb.files.write("go", "")
        server.process.send_signal(signal.SIGSTOP)
        try:
            time.sleep(2)
        finally:
            server.process.send_signal(signal.SIGCONT)
        for chunk in chunks:
            size += len(chunk.data)
        assert size == 30_000_000
    support.wait_until(lambda: not server.run_dirs())
