"""A build's output: its secrets are masked, and what a client has not read is bounded."""

import asyncio

import pytest

from fumehood.sandbox.build import output
from fumehood.server.services import build_log


@pytest.mark.parametrize("size", [1, 7, 5000, 1 << 20])
def test_a_secret_is_masked_wherever_the_output_is_cut(size):
    lines, data = [], b"a first-line b\n}\n" + b"second-line " * 2000
    masking = output.Output([b"first-line\n}\nsecond-line\n"], lines.append)
    for start in range(0, len(data), size):
        masking.add(1, data[start : start + size])
    masking.end()
    assert lines[:2] == ["a **** b", "}"]
    assert "".join(lines[2:]) == "**** " * 2000
    assert "line" not in str(masking.tail)


def test_a_slow_client_is_told_how_many_lines_it_lost():
    async def build():
        for number in range(10_000):
            output.transcript.get()(f"{number:1000}")
        return "built"

    async def log(line):
        lines.append(line)

    lines = []
    assert asyncio.run(build_log.following(log, build)) == "built"
    assert lines[0].startswith(f"[{10_001 - len(lines)} lines were left out")
    assert int(lines[-1]) == 9999
