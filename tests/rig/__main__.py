"""Usage: python -m tests.rig (COMMAND | --tests)"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from fumehood import BackendUnavailable
from fumehood.backends.host import probe
from tests.helpers import wheels
from tests.rig.vm import in_a_vm


def main(command, repeats=""):
    path = os.pathsep.join(map(str, (Path(sys.executable).parent, wheels.firecracker_directory(), os.environ["PATH"])))
    try:
        probe.check_kvm()
    except BackendUnavailable:
        return in_a_vm(testing("kvm or contained", repeats) if command == "--tests" else command, path)
    if command != "--tests":
        return directly(command, path)
    return max(directly(testing("kvm", repeats), path), in_a_vm(testing("contained", repeats), path))


def testing(marks, repeats):
    """Return the command that runs the tests with `marks`. It names their files, since imports are slow in the VM."""
    pytest = ["pytest", "-m", f"({marks}) {repeats}", "-p", "no:cacheprovider"]
    listing = subprocess.check_output([sys.executable, "-m", *pytest, "--collect-only", "-qq"], text=True)
    files = re.findall(r"(?m)^(tests/\S+): \d+$", listing)
    return shlex.join([*pytest, "-p", "no:hypothesispytest", *files])


def directly(command, path):
    return subprocess.run(["sh", "-c", command], env={**os.environ, "PATH": path}).returncode


if __name__ == "__main__":
    if sys.argv[1:2] != ["--tests"] and (len(sys.argv) != 2 or not sys.argv[1].strip()):
        sys.exit("Give one command, as in: make rig CMD='fumehood smoke'")
    sys.exit(main(*sys.argv[1:3]))
