"""Runs the soak in namespaces and on a small disk of its own. It fails if anything leaks, hangs or is lost."""

import argparse
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

from fumehood import config
from tests import support
from tests.soak.trial import Trial

_DISK = "3G"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lifetimes", type=int, default=10_000, help="how many sandboxes must finish without an error")
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="the seed of the jobs and the faults")
    parser.add_argument("--backend", action="append", help="a backend to use; by default, all that work here")
    parser.add_argument("--action", action="append", help="a kind of job to run, such as fork; by default, all")
    given, host = parser.parse_args(), config.load().host
    if small := os.environ.get("SMALL_DISK_AT"):
        print(f"seed {given.seed}", flush=True)
        support.copy_images(host.home, Path(small))
        return Trial(Path(small), given.seed, given.backend, given.action).run(given.lifetimes, given.faults)
    support.build_defaults(host)
    with tempfile.TemporaryDirectory(prefix="fumehood-soak-") as top:
        (store := Path(top, "store")).mkdir()
        command = [support.CHECKOUT / "tests/offline.sh", sys.executable, "-m", "tests.soak", *sys.argv[1:]]
        variables = os.environ | {"SMALL_DISK_AT": str(store), "SMALL_DISK_SIZE": _DISK}
        return subprocess.run(command, env=variables, cwd=support.CHECKOUT).returncode


sys.exit(main())
