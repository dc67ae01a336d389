"""`fumehood shell` and `run -it`, typed at in tmux."""

import shlex
import subprocess

import pytest

from tests import support
from tests.helpers import matrix

pytestmark = pytest.mark.slow


class Tmux:
    def __init__(self, socket):
        self._command = ["tmux", "-f", "/dev/null", "-S", socket]

    def __call__(self, *arguments):
        return subprocess.run([*self._command, *arguments], capture_output=True, text=True, check=True).stdout

    def type(self, *keys, then):
        self("send-keys", *keys)
        try:
            support.wait_until(lambda: then in self("capture-pane", "-p"))
        except AssertionError:
            pytest.fail(f"no {then!r} on the screen:\n{self('capture-pane', '-p')}")


@pytest.fixture
def tmux(tmp_path):
    terminal = Tmux(tmp_path / "tmux")
    terminal("new-session", "-d", "-x", "100", "-y", "30", "bash --norc")
    yield terminal
    terminal("kill-server")


@pytest.mark.thorough_on("qemu")
@matrix.on("live", firecracker=False)
@pytest.mark.local
def test_the_shell_has_resizing_job_control_an_editor_and_write_back(tmux, backend_options, home, tmp_path):
    (tmp_path / "w").mkdir()
    options = [*support.flags(backend_options), "--workspace", str(tmp_path / "w"), "--write-back"]
    tmux.type(f"was=$(stty -g); {shlex.join([*support.COMMAND, 'shell', *options])}", "Enter", then=":/workspace#")
    tmux.type("stty size", "Enter", then="30 100")
    tmux("resize-window", "-x", "90", "-y", "25")
    tmux.type("sleep 0.5; stty size", "Enter", then="25 90")
    tmux.type("sh -c 'echo $((6*7)); exec sleep 99'", "Enter", then="42\n")
    tmux.type("C-z", then="Stopped")
    tmux.type("clear; fg", "Enter", then="sleep 99'\n\n")
    tmux.type("C-c", then=":/workspace#")
    tmux.type("echo status $?", "Enter", then="status 130")
    tmux.type("nano note", "Enter", then="Write Out")
    tmux.type("edited", "C-x", then="Save modified")
    tmux.type("y", "Enter", then="status 130")
    tmux.type("exit 7", "Enter", then="'note': added")
    tmux.type('echo code $? $(test "$was" = "$(stty -g)" && echo restored)', "Enter", then="code 7 restored")
    assert (tmp_path / "w/note").read_text() == "edited\n"


def test_the_terminal_is_restored_after_a_timeout(tmux):
    command = shlex.join([*support.COMMAND, "run", "-it", "--timeout", "3", "--", "python3"])
    tmux.type(
        f"was=$(stty -g); {command}; echo code $? $(test $was = $(stty -g) && echo restored)", "Enter", then=">>>"
    )
    tmux.type("", then="code 124 restored")
