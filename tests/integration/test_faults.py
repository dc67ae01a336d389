"""Short and seeded runs of `make soak` and `make fuzz`."""

import subprocess
import sys

import pytest

from tests import support
from tests.fuzz import TARGETS
from tests.helpers import matrix

pytestmark = pytest.mark.slow

SOAKS = {
    "no template": "--lifetimes=80 --faults=8 --backend=process --backend=wasm",
    "no VM": "--lifetimes=80 --faults=8 --backend=gvisor --backend=process --backend=wasm",
    "every backend": "--lifetimes=150 --faults=12",
}


def passes(module, *flags):
    command = [sys.executable, "-m", module, "--seed=1", *flags]
    done = subprocess.run(command, cwd=support.CHECKOUT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
    return done.stdout


@pytest.mark.parametrize("size", matrix.some_thorough(SOAKS, "no VM", "every backend"))
def test_a_short_soak_leaves_nothing(size):
    assert passes("tests.soak", *SOAKS[size].split()).endswith("Nothing is left.\n")


@pytest.mark.parametrize("target", TARGETS)
def test_a_short_fuzz_finds_nothing(target):
    assert "number_of_executed_units: 1000\n" in passes("tests.fuzz", target, "--runs=1000")
