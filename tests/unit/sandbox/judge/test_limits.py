import asyncio
from types import SimpleNamespace

import pytest

from fumehood.agent_client.messages import KILLED, CaseCommand, Progress
from fumehood.model.result import Usage
from fumehood.sandbox.guest import Measurement
from fumehood.sandbox.judge import limits


class ScriptedGuest:
    """Reports one sample. The host agrees with it then, and measures `final` seconds once the case has ended."""

    backend = SimpleNamespace(unenforced=())

    def __init__(self, progress, final):
        self.agent, self._progress, self._final, self.signals = self, progress, final, []

    def meter(self, is_alone):
        return self

    def cpu_time_so_far(self, progress):
        return progress.cpu_time

    async def run(self, command, stdin, on_output, timeout, on_open):
        on_open(call := SimpleNamespace(signal=self.signals.append))
        call.on_progress(self._progress)
        return KILLED

    async def read(self, ended):
        return Measurement(ended._replace(usage=Usage(cpu_time=self._final)))


@pytest.mark.parametrize(
    ("progress", "message"),
    [
        (Progress(cpu_time=1.1), "it used more than 1 s of CPU time"),
        (Progress(cpu_time=0.95, asleep=2.1), "it ran and slept for more than 3 s"),
    ],
)
def test_a_case_is_reported_with_the_time_that_it_was_killed_for(progress, message):
    guest = ScriptedGuest(progress, final=0.5)
    command = CaseCommand(argv=["true"], env={}, cwd="/", user="0", memory_bytes=1 << 20)
    report = asyncio.run(limits.run(guest, command, limits.Limits(1, 3, 100, 100), "one")).report
    assert (guest.signals, report.verdict, report.message) == ([9], "time_limit", message)
    assert report.cpu_time == progress.cpu_time
