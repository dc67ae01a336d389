"""A new user's first run: not root, installed outside the checkout, and an empty store."""

import subprocess
import sys

import pytest

from tests import support
from tests.helpers import wheels
from tests.support import CHECKOUT, wait_until

pytestmark = pytest.mark.slow

LIBRARY_CALL = 'import fumehood; print(fumehood.run("print(6 * 7)").stdout)'


def install(unprivileged, requirement):
    venv = unprivileged.path / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", venv / "bin/python", "install", "-qq", requirement], check=True
    )
    unprivileged.take_ownership()
    unprivileged.env["PATH"] = f"{venv}/bin:{unprivileged.env['PATH']}"


@pytest.mark.thorough
@pytest.mark.timeout(1200)
def test_from_a_wheel_with_an_interrupted_first_run_then_two_at_once(unprivileged, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=CHECKOUT, check=True
    )
    install(unprivileged, next(tmp_path.glob("*.whl")))
    command = ["fumehood", "run", "-c", "print(6 * 7)"]

    with unprivileged.popen(command) as interrupted:
        wait_until(lambda: list(unprivileged.home.glob("staging/*/tree/usr/bin/bash")), 600)
        builders = support.descendants(interrupted.pid)
        interrupted.kill()
    wait_until(lambda: not any(map(support.is_running, builders)))
    assert list(unprivileged.home.glob("images/*")) == []

    both = [unprivileged.popen(command), unprivileged.popen(command)]
    assert [process.communicate() for process in both] == [("42\n", "")] * 2
    assert [len(list(unprivileged.home.glob(f"{kind}/*"))) for kind in ("images", "templates", "staging", "run")] == [
        1,
        1,
        0,
        0,
    ]

    offline = ["unshare", "--map-current-user", "--net"]
    assert unprivileged.run([*offline, "python", "-c", LIBRARY_CALL]) == "42\n\n"
    modes = [
        *offline,
        "fumehood",
        "run",
        "--cold",
        "--",
        "stat",
        "-c",
        "%U:%G %a",
        "/tmp",
        "/etc/shadow",
        "/usr/bin/su",
    ]
    assert unprivileged.run(modes) == "root:root 1777\nroot:shadow 640\nroot:root 4755\n"


@pytest.mark.thorough
def test_from_a_git_url(unprivileged, home, tmp_path):
    # A repository of the working tree, so that what is not committed yet is tested too.
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", f"--git-dir={tmp_path}/.git"]
    for arguments in (["init", "-q"], ["add", "--all"], ["commit", "-qm", "All"]):
        subprocess.run([*git, f"--work-tree={CHECKOUT}", *arguments], check=True)
    subprocess.run([*git, "config", "--unset", "core.worktree"], check=True)
    support.copy_images(home, unprivileged.home)
    install(unprivileged, f"git+file://{tmp_path}")
    assert unprivileged.run(["fumehood", "run", "-c", "print(6 * 7)"]) == "42\n"


@pytest.mark.thorough
def test_the_humaneval_example():
    example = [sys.executable, CHECKOUT / "examples/humaneval.py", wheels.download("human-eval==1.0.3")]
    done = subprocess.run(example, capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("164 of 164 reference solutions pass\na spoiled solution fails\n", 0)
