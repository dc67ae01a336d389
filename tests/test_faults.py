"""Short and seeded runs of `make soak` and `make fuzz`."""

import subprocess
import sys

import pytest

from tests import support
from tests.fuzz import TARGETS

pytestmark = pytest.mark.slow


def passes(module, *flags):
    command = [sys.executable, "-m", module, "--seed=1", *flags]
    done = subprocess.run(command, cwd=support.CHECKOUT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
    return done.stdout


def test_a_short_soak_leaves_nothing():
    assert passes("tests.soak", "--lifetimes=150", "--faults=12").endswith("Nothing is left.\n")


@pytest.mark.parametrize("target", TARGETS)
def test_a_short_fuzz_finds_nothing(target):
    assert "number_of_executed_units: 1000\n" in passes("tests.fuzz", target, "--runs=1000")
