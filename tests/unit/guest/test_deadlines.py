"""The agent's own timeout for an interpreter's cell."""

import pytest

from fumehood.guest import deadlines


@pytest.fixture
def run(monkeypatch):
    """Return the deadlines of a cell with a timeout of 3 s, and a function that lists the signals due by some time."""
    now = [0.0]
    monkeypatch.setattr(deadlines, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    pending = deadlines.Deadlines()
    pending.add({"seconds": 3, "until": "the end", "grace": 2})

    def signals(until, *, pause=0, has_host=False, may_kill=True):
        sent, now[0] = [], now[0] + pause
        while now[0] <= until:
            number, delay = pending.check(has_host=has_host, may_kill=may_kill)
            sent += [(now[0], number)] if number else []
            now[0] += delay
        return sent

    return pending, signals


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"until": 5}, [(3, 2), (4, 2), (5, 9)]),
        ({"until": 5, "has_host": True}, [(4, 2), (5, 2)]),
        ({"until": 5, "may_kill": False}, [(3, 2), (4, 2), (5, 2)]),
        ({"until": 101, "pause": 100}, [(101, 2)]),
    ],
)
def test_a_late_cell_is_interrupted_and_then_killed(run, options, expected):
    assert run[1](**options) == expected


def test_the_end_is_seen_however_the_output_is_split(run):
    pending, _ = run
    for byte in b"not the en, but the end":
        assert pending
        pending.scan(bytes([byte]))
    assert not pending
