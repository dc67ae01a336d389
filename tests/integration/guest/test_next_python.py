"""The Python that a long-lived sandbox starts ahead for its next `run`."""

import json
import time

import pytest

from tests import support
from tests.helpers import matrix

pytestmark = [matrix.on("live", firecracker=False), pytest.mark.thorough_on("qemu")]

# Only a Python that was started ahead has a library loaded that it has not imported.
WAS_AHEAD = "print('_ctypes' in open('/proc/self/maps').read())"
STATE = """
import sys; modules = sorted(sys.modules)
import json, os
name = os.path.basename(__file__)
shown = open("/proc/self/cmdline").read().split("\\0")[-2 - len(sys.argv[1:]):]
state = [modules, sys.argv, shown, sys.path, __file__, dict(os.environ), os.listdir(), os.getuid(), sys.stdin.read()]
print(json.dumps(state + [os.stat(__file__)[4:6], os.listdir("/proc/self/fd")]).replace(name, "NAME"))
"""


def run_ahead(sb, source, **options):
    """Run the source until a Python that was started ahead gets it, and return the output of that run."""
    outputs = []

    def attempt():
        was_ahead, _, output = sb.run(f"{WAS_AHEAD}\n{source}", **options).check().stdout.partition("\n")
        outputs.append(output)
        if was_ahead != "True":
            time.sleep(0.2 * len(outputs))
        return was_ahead == "True"

    support.wait_until(attempt)
    return outputs[-1]


@pytest.mark.parametrize("options", [{}, {"user": "nobody", "args": ["é", ""], "stdin": "in", "env": {"A": "b"}}])
def test_a_script_sees_the_same_state_as_in_a_new_python(sb, options):
    was_ahead, _, new = sb.run(f"{WAS_AHEAD}\n{STATE}", **options).check().stdout.partition("\n")
    assert (was_ahead, json.loads(run_ahead(sb, STATE, **options))) == ("False", json.loads(new))


def test_it_is_invisible_and_never_out_of_date(sb):
    def after_a_wait(change):
        run_ahead(sb, "")
        time.sleep(1)
        change()
        return sb.run("import sys; print(getattr(sys, 'marked', None))").stdout

    pth = "/usr/lib/python3/dist-packages/a.pth"
    assert after_a_wait(lambda: sb.files.write(pth, "import sys; sys.marked = 1")) == "1\n"
    assert after_a_wait(lambda: sb.exec(["sed", "-i", "s/1/2/", pth])) == "2\n"
    assert after_a_wait(lambda: sb.files.remove(pth)) == "None\n"
    time.sleep(1)
    assert (sb.files.list(), sb.processes()) == ([], [])
    assert sb.exec(["ps", "-eo", "comm="]).stdout.split() == ["busybox", "ps"]


def test_starting_one_changes_nothing_and_cannot_harm_the_sandbox(sb):
    sb.run("", cwd="/tmp/job")
    sb.files.remove("/tmp/job", recursive=True)
    time.sleep(0.5)
    assert not sb.files.exists("/tmp/job")
    sb.run('open("/etc/group", "a").write("broken:x::root")').check()
    time.sleep(0.5)
    assert sb.exec(["true"], user="0:0").ok


def test_a_file_on_pythons_path_stops_it(sb):
    options = {"env": {"PYTHONPATH": "/workspace"}}
    run_ahead(sb, "", **options)
    time.sleep(1)
    sb.files.write("sitecustomize.py", "print('site')")
    assert sb.run("", **options).stdout == "site\n"


def test_none_is_started_beside_a_background_process(sb):
    sb.exec("sleep 99 >/dev/null 2>&1 &")
    for _ in range(2):
        assert sb.run(WAS_AHEAD).stdout == "False\n"
        time.sleep(1)


def test_forks_share_no_random_numbers(sb):
    source = "import random; print(random.random())"
    run_ahead(sb, source)
    time.sleep(1)
    with sb.fork()[0] as fork:
        assert fork.run(source).check().stdout != sb.run(source).check().stdout
        assert fork.run("import os; print(os.environ['HOSTNAME'])").stdout == f"{fork.id}\n"
