"""Short and seeded runs of `make soak` and `make fuzz`."""

import subprocess
import sys
import tarfile

import pytest

import fumehood
from fumehood.images.files import layers
from fumehood.images.files.tree import Tree
from tests import support, ways
from tests.fuzz import TARGETS

pytestmark = pytest.mark.slow

SOAKS = {
    "no VM": "--lifetimes=80 --faults=8 --backend=gvisor --backend=process --backend=wasm",
    "every backend": "--lifetimes=150 --faults=12",
}


def passes(module, *flags):
    command = [sys.executable, "-m", module, "--seed=1", *flags]
    done = subprocess.run(command, cwd=support.CHECKOUT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
    return done.stdout


@pytest.mark.parametrize("size", ways.some_thorough(SOAKS, "every backend"))
def test_a_short_soak_leaves_nothing(size):
    assert passes("tests.soak", *SOAKS[size].split()).endswith("Nothing is left.\n")


@pytest.mark.parametrize("target", TARGETS)
def test_a_short_fuzz_finds_nothing(target):
    assert "number_of_executed_units: 1000\n" in passes("tests.fuzz", target, "--runs=1000")


def test_a_layer_that_ends_inside_a_sparse_header_is_refused(tmp_path):
    (entry := tarfile.TarInfo("holes")).type = tarfile.GNUTYPE_SPARSE
    header = bytearray(entry.tobuf(tarfile.GNU_FORMAT))
    header[482], header[148:156] = 1, b" " * 8  # It says that more of it follows.
    header[148:155] = b"%06o\0" % sum(header)
    with pytest.raises(fumehood.InvalidInput, match="damaged"):
        layers.add(Tree(1 << 20), iter([bytes(header)]), tmp_path / "spool", "the layer")
