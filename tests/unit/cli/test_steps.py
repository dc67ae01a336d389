"""The progress of slow steps."""

import time
from contextlib import ExitStack

import pytest

from fumehood.cli import steps


def test_a_log_gets_a_detail_only_every_few_seconds(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(time, "monotonic", lambda: now)
    with steps.lines("Building") as detail:
        for now in range(1, 8):
            detail(f"part {now}")
    assert capsys.readouterr().err.splitlines() == [
        "Building...",
        "Building: part 3",
        "Building: part 6",
        "Building: done in 7.0 s",
    ]


def test_a_terminal_shows_steps_that_overlap_and_gets_its_cursor_back(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    spinners = steps.Spinners()
    with ExitStack() as first:
        first.enter_context(spinners("First"))("a detail")
        with pytest.raises(OSError), spinners("Second"):
            both = capsys.readouterr().err.rpartition("First")[2]
            assert ("a detail" in both, "Second" in both) == (True, True)
            first.close()
            raise OSError
    rest = capsys.readouterr().err
    assert [("First" in line) for line in rest.splitlines() if "✓" in line] == [True]
    assert ("\x1b[?25h" in rest, "\x1b[?25l" in rest) == (True, False)
