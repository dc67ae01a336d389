"""A Python program that prints a lot has its output buffered in shared memory. None of it is lost or out of order."""

import pytest

import fumehood
from tests.helpers import matrix

pytestmark = [matrix.on("live", firecracker=False), pytest.mark.thorough_on("qemu")]

BURST = "import ctypes, os, subprocess, sys, time\nfor i in range(3000): print(i)\n"
LINES = "".join(f"{i}\n" for i in range(3000))


def test_printing_makes_few_system_calls(backend_options):
    source = "import sys\nfor i in range(100_000): print(i)\nsys.exit(open('/proc/self/io').read().split('syscw:')[1])"
    with fumehood.Sandbox(**backend_options) as sb:
        results = [fumehood.run(source, timeout=100, **backend_options), sb.run(source)]
    for result in results:
        assert result.stdout == "".join(f"{i}\n" for i in range(100_000))
        assert int(result.stderr.split()[0]) < 100_000  # Unbuffered, it makes 200,000.


def test_nothing_is_lost_however_the_program_ends(sb):
    endings = {
        "os.kill(os.getpid(), 9)": 137,
        "ctypes.string_at(0)": 139,
        "os._exit(3)": 3,
        "os.execvp('true', ['true'])": 0,
        "subprocess.Popen(['sleep', '99'])": 0,
    }
    for ending, code in endings.items():
        result = sb.run(f"{BURST}print('last', end='')\n{ending}")
        assert (result.stdout, result.exit_code) == (LINES + "last", code)


def test_output_arrives_while_the_program_waits_and_before_a_timeout(sb, backend_options):
    def on_output(piece):
        if piece.text.endswith("last"):
            sb.files.write("seen", "")

    source = f"{BURST}print('last', end='')\nwhile not os.path.exists('seen'): time.sleep(0.05)\nprint('!', end='')\n"
    result = sb.run(source + "time.sleep(99)", on_output=on_output, timeout=2 * matrix.time_to_start(backend_options))
    assert (result.stdout, result.timed_out) == (LINES + "last!", True)


def test_the_order_is_kept_among_the_program_and_its_children(sb):
    step = "print('a'); os.system('echo b'); print('c'); sys.stdout.buffer.write(memoryview(b'd\\n')); print('e')\n"
    step += "if not os.fork(): print('f'); os._exit(0)\nos.wait(); print('g', flush=True); os.write(1, b'h\\n')\n"
    assert sb.run((BURST + step) * 3).stdout == (LINES + "a\nb\nc\nd\ne\nf\ng\nh\n") * 3


def test_output_follows_a_redirection_with_no_flush(sb):
    redirect = "os.dup2(f.fileno(), 1)\nfor i in range(3000): print(i)"
    assert (sb.run(f"f = open('log', 'w')\n{BURST}{redirect}").stdout, sb.files.read_text("log")) == (LINES, LINES)
    silenced = "import os; s = os.dup(1); os.dup2(os.open('/dev/null', os.O_WRONLY), 1)\nfor i in range(128): print(i)"
    assert sb.run(f"{silenced}\nos.dup2(s, 1); print('answer')").stdout == "answer\n"


def test_print_can_alternate_with_os_write_and_on_request_with_c(sb):
    expected = LINES + "a\nb\n" * 300
    assert sb.run(BURST + "for _ in range(300): print('a'); os.write(1, b'b\\n')").stdout == expected
    from_c = "c = ctypes.CDLL(None)\nfor _ in range(300): print('a'); c.puts(b'b')"
    assert sb.run(BURST + from_c, env={"PYTHONUNBUFFERED": "1"}).stdout == expected


def test_a_script_that_wraps_python_keeps_its_descriptors(sb):
    sb.files.write("/usr/local/bin/python3", '#!/bin/sh\nexec /usr/bin/python3 "$@" 4>&1', mode=0o755)
    result = sb.run(BURST + "os.write(4, b'kept')")
    assert (result.stdout, result.stderr) == (LINES + "kept", "")


def test_more_than_the_buffer_holds_arrives_up_to_the_limit(sb):
    source = "for i in range(6000): print(str(i) * (i % 400))\nprint('x' * 300_000)\nfor i in range(999): print(i)"
    expected = "".join(f"{str(i) * (i % 400)}\n" for i in range(6000)) + "x" * 300_000 + "\n" + LINES[:3886]
    assert sb.run(source, max_output_bytes=8 << 20).stdout == expected
    capped = sb.run(source, max_output_bytes=400_000)
    assert (capped.stdout, capped.truncated, capped.exit_code) == (expected[:400_000], True, 0)


def test_the_program_sees_an_ordinary_python(sb):
    source = (
        "import sys; modules = sorted(sys.modules); import os\n"
        "print(modules, sys.path[1:], sorted(os.environ), os.listdir('/proc/self/fd'), sys.stdout, sys.stdout.buffer)"
    )
    for env in ({}, {"PYTHONPATH": "/a:/b"}, {"PYTHONPATH": ""}):
        assert sb.run(source, env=env).check().stdout == sb.exec(["python3", "-uc", source], env=env).stdout.replace(
            "'linecache', ", ""
        )
