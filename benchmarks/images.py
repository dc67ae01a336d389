"""Rebuilding, starting a large image, and the memory that an import takes. `--kernel FILE` times cold boots instead."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fumehood
from benchmarks.race import CODE, race
from benchmarks.report import heading, target

# Prints the peak memory of the caller, and of the largest program that it ran.
IMPORT = """
import fumehood, resource, sys
fumehood.import_image(sys.argv[1], "benchmark")
print(*(resource.getrusage(whose).ru_maxrss for whose in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)))
"""


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def fill(directory, mib):
    """Create the directory with one file that does not compress."""
    directory.mkdir()
    with (directory / "data").open("wb") as file:
        for _ in range(mib):
            file.write(os.urandom(1 << 20))
    return directory


def rebuild(work):
    source = fill(work / "project", 1)
    image = fumehood.Image().env(UNIQUE=os.urandom(8).hex()).apt("hello").pip("cowsay").copy(source, "/project")
    first = seconds(lambda: fumehood.build_image(image, "benchmark"))
    again = statistics.median(seconds(lambda: fumehood.build_image(image, "benchmark")) for _ in range(9))
    print(f"A first build took {first:.1f} s, and an unchanged one {again * 1000:.1f} ms\n")
    yield "an unchanged rebuild against the first", again / first * 100, "%", 2


def import_memory(work):
    peaks = []
    for mib in (256, 2048):
        archive = work / "image.tar"
        fumehood.import_image(fill(work / str(mib), mib), "benchmark")
        fumehood.export_image("benchmark", archive)
        output = subprocess.run([sys.executable, "-c", IMPORT, archive], check=True, stdout=subprocess.PIPE).stdout
        peaks.append([int(kib) / 1024 for kib in output.split()])
        print("Importing a layer of {} MiB peaked at {:.0f} MiB, and its tools at {:.0f} MiB".format(mib, *peaks[-1]))
    print()
    yield "import memory, for eight times the layer", sum(peaks[1]) / sum(peaks[0]), "x", 1.1


def large_start(work):
    fumehood.build_image(fumehood.Image().copy(work / "2048", "/data"), "benchmark")
    for backend in ("qemu", "gvisor"):
        contenders = {
            f"{backend}, {name}": lambda name=name, on=backend: fumehood.run(CODE, image=name, backend=on).stdout
            for name in ("@python", "benchmark")
        }
        usual, large = race(contenders, 30)
        yield f"a 2 GiB image's start on {backend}", large / usual, "x", 1.2


def cold_boots(kernel, backend, rounds):
    def boot(path):
        os.environ["FUMEHOOD_KERNEL"] = path
        return fumehood.run(CODE, cold=True, backend=backend).stdout

    race({"Debian's kernel": lambda: boot(""), "the small kernel": lambda: boot(kernel)}, rounds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kernel")
    parser.add_argument("--backend", default="qemu")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    heading()
    if arguments.kernel:
        return cold_boots(arguments.kernel, arguments.backend, arguments.rounds)
    with tempfile.TemporaryDirectory(dir="/var/tmp") as top:
        try:
            figures = [each for measure in (rebuild, import_memory, large_start) for each in measure(Path(top))]
        finally:
            fumehood.remove_image("benchmark")
    for name, value, unit, most in figures:
        target(name, value, unit, at_most=most)
    return None


if __name__ == "__main__":
    main()
