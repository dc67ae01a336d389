"""The cases that need no Linux, with one C program on every backend."""

import random
import signal
import time

import pytest

from fumehood.backends import selection
from tests.helpers import matrix, probe

pytestmark = matrix.on(firecracker=False)


def test_the_result_names_the_backend_and_its_isolation(backend_options):
    result = probe.run(backend_options, "nothing")
    declared = {
        each.isolation
        for each in (
            matrix.DECLARATIONS[backend_options["backend"]],
            *selection.named(backend_options["backend"]),
        )
    }
    assert (result.ok, result.backend, result.isolation in declared) == (True, backend_options["backend"], True)


@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
@pytest.mark.local("wasm")
def test_a_character_split_between_two_reads(backend_options):
    pieces, text = [], "ж語🙂" * 4  # Bytes that come while the reader is stalled make one piece.
    result = probe.run(backend_options, "drip", text, on_output=pieces.append)
    assert any(piece.text.encode() != piece.data for piece in pieces), "the characters were never split"
    assert "".join(piece.text for piece in pieces) == result.stdout == text


@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
@pytest.mark.parametrize("code", [3, 124, 134, 137, 255])
def test_binary_output_and_exit_codes_are_preserved(backend_options, code):
    result = probe.run(backend_options, "exit", code)
    assert (result.exit_code, result.stdout_bytes, result.stderr_bytes) == (code, b"a\xff\0b", b"\xfe")
    assert (result.signal, result.timed_out, result.out_of_memory, result.ok) == (None, False, False, False)


def test_an_abort_is_a_signal(backend_options):
    result = probe.run(backend_options, "abort")
    assert (result.exit_code, result.signal, result.out_of_memory) == (134, signal.SIGABRT, False)


@pytest.mark.thorough_on("qemu")
def test_the_end_of_the_output_survives_the_exit(backend_options):
    expected = "".join(f"{number}\n" for number in range(1, 30001)) + "FIN"
    repeats = 1 if matrix.declares(backend_options, "commands") else 200  # `test_cases.py` repeats it in one sandbox.
    assert {probe.run(backend_options, "count", 30000).stdout for _ in range(repeats)} == {expected}


@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
@pytest.mark.parametrize(("size", "truncated"), [(2000, False), (2001, True), (5_000_000, True)])
def test_the_output_cap(backend_options, size, truncated):
    result = probe.run(backend_options, "zeros", size, max_output_bytes=2000)
    assert (len(result.stdout_bytes), result.truncated, result.exit_code) == (2000, truncated, 0)


@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
@pytest.mark.local("wasm")
def test_stdin_of_any_size(backend_options):
    data = random.Random(8).randbytes((1 if matrix.declares(backend_options, "commands") else 60) << 20)
    for size in (0, 65537, len(data)):
        assert (
            probe.run(backend_options, "cat", stdin=data[:size], max_output_bytes=64 << 20).check().stdout_bytes
            == data[:size]
        )
    assert probe.run(backend_options, "head", stdin=data).check().stdout_bytes == data[:1]


@pytest.mark.thorough_on("qemu")
def test_arguments_and_variables_arrive_exactly(backend_options, monkeypatch):
    monkeypatch.setenv("SECRET", "kept back")
    words = ["", "a b", "$HOME; `x`", "-c", "ü\n"]
    assert probe.run(backend_options, "arguments", *words).stdout.split("\0")[:-1] == words
    seen = probe.run(backend_options, "environment", env={"A": "b=ü"}).stdout
    assert ("A=b=ü" in seen.split("\0"), "SECRET" in seen) == (True, False)


@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
def test_a_timeout_ends_a_sleep_and_a_loop_and_keeps_the_output(backend_options):
    for verb in ("sleep", "spin"):
        result = probe.run(backend_options, verb, 45, timeout=matrix.time_to_start(backend_options))
        assert (result.timed_out, result.exit_code, result.stdout) == (True, 137, "step 1\n")
        assert result.usage.wall_time < 20
    assert probe.run(backend_options, "arguments", 42).stdout == "42\0"


@pytest.mark.thorough_on("qemu", "gvisor", "gvisor-connect")
def test_the_clock_and_random_numbers(backend_options):
    before = time.time()
    assert before - 2 < int(probe.run(backend_options, "time").stdout) < time.time() + 2
    assert len({probe.run(backend_options, "random").stdout for _ in range(4)}) == 4


@pytest.mark.thorough_on("qemu")
def test_usage_reflects_cpu_time_and_memory(backend_options):
    idle, spinning = probe.run(backend_options, "nothing").usage, probe.run(backend_options, "spin", timeout=3).usage
    assert spinning.cpu_time > idle.cpu_time + 0.2
    assert spinning.wall_time >= 3
    assert probe.run(backend_options, "hold", 96).check().usage.peak_memory_bytes > idle.peak_memory_bytes + (48 << 20)
