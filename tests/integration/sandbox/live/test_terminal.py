"""`fumehood shell` and `run -it`, typed at in tmux."""

import shlex

import pytest

from tests import support
from tests.helpers import matrix
from tests.helpers.terminals import JOB, NEW_SIZE, terminal

pytestmark = pytest.mark.slow


@pytest.fixture
def tmux(tmp_path):
    with terminal(tmp_path) as started:
        yield started


@pytest.mark.thorough_on("qemu")
@matrix.on("live", firecracker=False)
@pytest.mark.local
def test_the_shell_has_resizing_job_control_an_editor_and_write_back(tmux, backend_options, home, tmp_path):
    (tmp_path / "w").mkdir()
    options = [*support.flags(backend_options), "--workspace", str(tmp_path / "w"), "--write-back"]
    tmux.type(f"was=$(stty -g); {shlex.join([*support.COMMAND, 'shell', *options])}", "Enter", then=":/workspace#")
    tmux.type("stty size", "Enter", then="30 100")
    tmux("resize-window", "-x", "90", "-y", "25")
    tmux.type(NEW_SIZE, "Enter", then="25 90")
    tmux.type(JOB, "Enter", then="42\n")
    tmux.type("C-z", then="Stopped")
    tmux.type("clear; fg", "Enter", then="81\n")
    tmux.type("C-c", then=":/workspace#")
    tmux.type("echo status $?", "Enter", then="status 130")
    tmux.type("nano note", "Enter", then="Write Out")
    tmux.type("edited", "C-x", then="Save modified")
    tmux.type("y", "Enter", then="status 130")
    tmux.type("exit 7", "Enter", then="'note': added")
    tmux.type('echo code $? $(test "$was" = "$(stty -g)" && echo restored)', "Enter", then="code 7 restored")
    assert (tmp_path / "w/note").read_text() == "edited\n"


def test_the_terminal_is_restored_after_a_timeout(tmux):
    command = shlex.join([*support.COMMAND, "run", "-it", "--timeout", "3", "--", "sleep", "99"])
    tmux.type(
        f"was=$(stty -g); {command}; echo code $? $(test $was = $(stty -g) && echo restored)",
        "Enter",
        then="code 124 restored",
    )
