"""Starts and drives the processes that call fumehood. `jobs.py` is what they run."""

import json
import select
import subprocess
import sys

_HANG = 300


class Caller:
    def __init__(self, variables):
        self._variables, self.process = variables, None

    def perform(self, job, on_acknowledged):
        """Run a job, first restarting the process if it was killed."""
        if not self.process:
            command, pipe = [sys.executable, "-m", "tests.soak.jobs"], subprocess.PIPE
            self.process = subprocess.Popen(command, env=self._variables, stdin=pipe, stdout=pipe, bufsize=0)
        try:
            self.process.stdin.write(json.dumps(job).encode() + b"\n")
            while "acknowledged" in (answer := self._answer(job)):
                on_acknowledged()
            return answer
        except (BrokenPipeError, EOFError):
            assert self.end() == -9, "a caller died by itself"
            return {"error": "its caller was killed"}

    def _answer(self, job):
        assert select.select([self.process.stdout], [], [], _HANG)[0], f"{job} hangs"
        if not (line := self.process.stdout.readline()).endswith(b"\n"):
            raise EOFError
        return json.loads(line)

    def end(self):
        if process := self.process:
            self.process = None
            process.communicate(timeout=_HANG)
            return process.returncode
        return 0
