"""Compiles `probe.c`, a small program that runs on every backend, and runs it."""

import functools
import subprocess
import tempfile
from pathlib import Path

import fumehood
from tests.helpers import matrix

SOURCE = Path(__file__).with_name("probe.c")


@functools.cache
def build(*, wasm):
    with tempfile.TemporaryDirectory() as directory:
        target = ["--target=wasm32-wasi"] if wasm else ["-static"]
        subprocess.run(["clang", "-O1", "-w", "-s", *target, SOURCE, "-o", f"{directory}/probe"], check=True)
        return Path(directory, "probe").read_bytes()


def run(backend_options, *args, **options):
    return fumehood.run(
        build(wasm=matrix.declares(backend_options, "wasm")), args=list(map(str, args)), **backend_options, **options
    )
