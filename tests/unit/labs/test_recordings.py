"""Recording a lab's terminals."""

import json

import pytest

import fumehood
from fumehood.labs import recordings


def test_a_terminal_shows_nothing_that_is_not_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "MAX_TOTAL_BYTES", 300)
    with (
        pytest.raises(fumehood.LimitExceeded, match="recording is over"),
        recordings.record(tmp_path, "a", 1, 1) as cast,
    ):
        for piece in [*(bytes([each]) for each in "é".encode()), b"x" * 300, b"y"]:
            cast.write(piece)
    assert [json.loads(line)[2] for line in (tmp_path / "0001-a.cast").read_text().splitlines()[1:]] == [
        "",
        "é",
        "x" * 300,
    ]
    with pytest.raises(fumehood.LimitExceeded, match="in all"), recordings.record(tmp_path, "a", 1, 1):
        pass
