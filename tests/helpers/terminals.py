"""A real terminal to type at, in tmux."""

import subprocess
import time
from contextlib import contextmanager

import pytest

from tests import support

# It prints 42 as it starts, and 81 when it is continued. A shell names the job before it gives it the terminal.
JOB = """perl -le '$SIG{CONT} = sub { print 9*9 }; print 6*7; sleep 1 while 1'"""
# It prints the size once that is no longer the first one.
NEW_SIZE = "while stty size | grep -q ^30; do sleep 0.1; done; stty size"


class Tmux:
    def __init__(self, socket):
        self._command = ["tmux", "-f", "/dev/null", "-S", socket]

    def __call__(self, *arguments):
        return subprocess.run([*self._command, *arguments], capture_output=True, text=True, check=True).stdout

    @property
    def screen(self):
        return self("capture-pane", "-p")

    def type(self, *keys, then, after=0):
        time.sleep(after)
        self("send-keys", *keys)
        try:
            support.wait_until(lambda: then in self.screen)
        except AssertionError:
            pytest.fail(f"no {then!r} on the screen:\n{self.screen}")


@contextmanager
def terminal(directory, shell="bash --norc"):
    tmux = Tmux(directory / "tmux")
    tmux("new-session", "-d", "-x", "100", "-y", "30", "-c", directory, shell)
    try:
        yield tmux
    finally:
        tmux("kill-server")
