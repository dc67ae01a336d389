"""Print the table of targets, and draw the chart. Name some parts or backends to run only those."""

import argparse
import multiprocessing
import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import fumehood
from benchmarks.headline import batch, chart, cluster, commands, files, judge, peers, starts, table, transfers
from benchmarks.race import BACKENDS
from benchmarks.report import heading
from fumehood.backends.host import probe
from tests import support

MEASURES = {
    "commands": commands.true,
    "files": files.small,
    "run": commands.run,
    "output": commands.output,
    "pool": starts.pooled,
    "starts": starts.unpooled,
    "batch": batch.humaneval,
    "judge": judge.hundred_cases,
    "cluster": cluster.caller_cpu,
    "large": transfers.large_file,
    "tree": transfers.tree,
    "gateway": transfers.gateway,
    "cli": starts.command_line,
    "quicksand": starts.against_quicksand,
}
PARTS = [*MEASURES, "firecracker"]
ONLY_ON = {"cluster": ["process"], "quicksand": ["qemu"], "large": ["process", "gvisor", "qemu"]}


def has_kvm():
    try:
        probe.check_kvm()
    except fumehood.BackendUnavailable:
        return False
    return True


def measure(part, backend, rounds):
    """Measure in a new process, so that nothing which one part keeps ready is released during another."""
    started = time.monotonic()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        found = executor.submit(MEASURES[part], backend, rounds).result()
    print(f"Measured {part} on {backend} in {time.monotonic() - started:.0f} s.", file=sys.stderr)
    return found


def in_the_rig(rounds):
    print("Firecracker, in the rig:", flush=True)
    python = ["env", f"PYTHONPATH={os.environ.get('PYTHONPATH', '')}", "python", "-m"]
    rows = [*python, "benchmarks.headline", "commands", "files", "--backend=firecracker", f"--rounds={rounds}"]
    start = [*python, "benchmarks.headline.firecracker", str(rounds)]
    subprocess.run([sys.executable, "-m", "tests.rig", f"{shlex.join(rows)} && {shlex.join(start)}"], check=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.headline", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--backend", action="append", choices=BACKENDS, help="may be repeated")
    parser.add_argument("--skip", action="append", default=[], choices=PARTS, metavar="PART", help="may be repeated")
    parser.add_argument("--rounds", type=int, default=30, help="the slow parts make a fraction of this many calls")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="a run of everything draws docs/chart.svg")
    arguments = parser.parse_args()
    if set(arguments.parts) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    parts = [part for part in arguments.parts or PARTS if part not in arguments.skip]
    backends = arguments.backend or [name for name in BACKENDS if name != "firecracker" or has_kvm()]
    is_everything = not (arguments.parts or arguments.backend or arguments.skip)

    heading()
    found = []
    try:
        for part in filter(MEASURES.__contains__, parts):
            for backend in backends:
                if backend in ONLY_ON.get(part, BACKENDS):
                    found += measure(part, backend, arguments.rounds)
    finally:  # An error or Ctrl-C does not lose the figures so far.
        if found:
            table.show(found)
    if charted := [row for row in found if row.target in chart.TARGETS]:
        peers.show_boundaries({name for row in charted for name in (row.backend, row.peer_name)})
        if path := arguments.chart or (is_everything and support.CHECKOUT / "docs/chart.svg"):
            kvm = "with KVM" if has_kvm() else "no KVM"
            path.write_text(chart.draw(charted, f"{os.cpu_count()} cores, {probe.cpu()['model name']}, {kvm}."))
    if "firecracker" in parts and (arguments.parts or not arguments.backend):
        in_the_rig(max(1, arguments.rounds * 2 // 3))


if __name__ == "__main__":
    main()
