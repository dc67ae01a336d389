"""`conformance/probe.c`, compiled."""

import functools
import subprocess
import tempfile
from pathlib import Path

import fumehood
from tests import ways

SOURCE = Path(__file__).parent / "conformance/probe.c"


@functools.cache
def build(*, wasm):
    with tempfile.TemporaryDirectory() as directory:
        target = ["--target=wasm32-wasi"] if wasm else ["-static"]
        subprocess.run(["clang", "-O1", "-w", "-s", *target, SOURCE, "-o", f"{directory}/probe"], check=True)
        return Path(directory, "probe").read_bytes()


def run(way, *args, **options):
    return fumehood.run(build(wasm=ways.declares(way, "wasm")), args=list(map(str, args)), **way, **options)
