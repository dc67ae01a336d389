"""A spawned process keeps printing while no server is running, and its output waits for the next."""

import os
import signal
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

from tests import support
from tests.helpers import matrix

pytestmark = pytest.mark.slow

# It waits for a signal, and then prints far more than a stream's window holds.
PRINTER = """
import signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
print("ready", flush=True)
signal.sigwait([signal.SIGUSR1])
time.sleep(float(sys.argv[2]))
for number in range(int(sys.argv[1])): print(f"{number:19999}", flush=True)
open("done", "w").write(str(time.time()))
sys.exit(7)
"""


def command_of(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    return b""


def print_while_down(server, lines):
    """Return the numbers that a reader gets after the restart, and the result."""
    api, is_visible = server.admin, server.settings["backend"] == "process"
    sandbox, command = api.create(), ["python3", "-c", PRINTER, str(lines), "0" if is_visible else "5"]
    process = f"{sandbox}/processes/{api.ok('POST', f'{sandbox}/processes', {'command': command})['pid']}"
    with closing(api.lines("GET", f"{process}/output")) as output:
        next(output)
    if is_visible:
        (pid,) = {each for each in server.processes(sandbox) if b"sigwait" in command_of(each)}
        server.stop(signal.SIGKILL)
        os.kill(pid, signal.SIGUSR1)
        support.wait_until(lambda: not command_of(pid))
    else:  # Only the server can reach the program.
        api.ok("POST", f"{process}/signal", {"signal": "USR1"})
        api.ok("GET", f"{sandbox}/processes")  # Once the agent has answered this, it has the signal too.
        server.stop(signal.SIGKILL)
        time.sleep(30)
    restarted = time.time()
    server.start()
    *output, last = api.lines("GET", f"{process}/output")
    assert float(api.exec(sandbox, "cat done")["stdout"]) < restarted
    return "".join(each["text"] for each in output).removeprefix("ready").split(), last["result"]


@pytest.mark.parametrize("backend", matrix.some_thorough(["gvisor", "qemu", "process"], "gvisor", "qemu"))
def test_no_output_is_lost_within_the_bound(new_server, backend):
    numbers, result = print_while_down(new_server(backend=backend), 300)
    assert list(map(int, numbers)) == list(range(300))
    assert (result["exit_code"], result["truncated"]) == (7, False)


@pytest.mark.thorough
def test_beyond_the_bound_the_oldest_output_is_dropped(new_server):
    numbers, result = print_while_down(new_server(backend="process"), 2000)
    assert int(numbers[-1]) == 1999
    assert 400 < len(numbers) < 500
    assert (result["exit_code"], result["truncated"]) == (7, True)


@pytest.mark.thorough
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
