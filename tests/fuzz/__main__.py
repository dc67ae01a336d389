"""Fuzz each target with atheris. An input that fails is saved in the working directory as crash-*."""

import argparse
import importlib
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

from tests.fuzz import TARGETS


def fuzz(name, *flags):
    """libFuzzer ends the process itself, so this runs in a process of its own."""
    with atheris.instrument_imports(include=["fumehood", "h11", "tarfile"]):
        target = importlib.import_module(f"tests.fuzz.{name}")
    tempfile.tempdir = corpus = flags[-1]
    for number, seed in enumerate(target.SEEDS):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([name, *flags], target.check)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=300, help="for each")
    parser.add_argument("--runs", type=int, default=-1, help="stop each after this many inputs")
    parser.add_argument("--seed", type=int, default=0, help="0 for any")
    parser.add_argument("--again", metavar="FILE", help="check one saved input, and nothing else")
    given = parser.parse_args()
    if set(given.targets) - set(TARGETS):
        parser.error(f"the targets are {', '.join(TARGETS)}")
    flags = [f"-max_total_time={given.seconds}", f"-runs={given.runs}", f"-seed={given.seed}"]
    flags += ["-timeout=60", "-max_len=16384", "-reload=0", "-verbosity=0", "-print_final_stats=1"]
    for name in given.targets or TARGETS:
        print(f"== {name}", flush=True)
        if given.again:
            importlib.import_module(f"tests.fuzz.{name}").check(Path(given.again).read_bytes())
            continue
        with tempfile.TemporaryDirectory(dir="/dev/shm") as corpus:
            start = "import sys, tests.fuzz.__main__ as main; main.fuzz(*sys.argv[1:])"
            if subprocess.run([sys.executable, "-c", start, name, *flags, corpus]).returncode:
                sys.exit(f"{name} failed")


if __name__ == "__main__":
    main()
