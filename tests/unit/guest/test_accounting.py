"""The time that a judge's case is said to have slept."""

from types import SimpleNamespace

import pytest

from fumehood.guest import accounting


@pytest.mark.parametrize(("delays", "asleep"), [([0.05] * 40, 2), ([0.2] * 10, 2), ([60], 0.25)])
def test_a_case_is_charged_for_its_sleep_but_not_for_a_stalled_agent(monkeypatch, delays, asleep):
    now = 0.0
    monkeypatch.setattr(accounting, "time", SimpleNamespace(monotonic=lambda: now, process_time=lambda: 0))
    sampler = accounting.Sampler(accounting.ProcessAccounting(list), 1 << 20, ())
    for delay in delays:
        now += delay
        sampler.sample(has_started=True, is_held_up=False, server=None)
    assert sampler.figures()["asleep"] == pytest.approx(asleep)
