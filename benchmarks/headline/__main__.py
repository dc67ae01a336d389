"""Print the table and the targets, and draw the chart in docs/performance.md. Name some parts to run only those."""

import argparse
import asyncio
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack

import fumehood
from benchmarks.backends import PYTHON, plain_bubblewrap, plain_runsc, unpacked_image
from benchmarks.headline import batch, chart, density, peers, timing
from benchmarks.report import heading, target
from fumehood import config
from fumehood.backends.host import probe
from tests import support

EMULATED = {"backend": "qemu", "isolation": "emulated"}
BACKENDS = {"emulated QEMU": EMULATED, "gVisor": {"backend": "gvisor"}, "process": {"backend": "process"}}
PARTS = ("starts", "batch", "density", "firecracker")
BARE = "Python with no sandbox"


def backends():
    try:
        probe.check_kvm()
    except fumehood.BackendUnavailable:
        return BACKENDS
    return {"Firecracker": {"backend": "firecracker"}} | BACKENDS


def shell_command(mark):
    with fumehood.Sandbox(**EMULATED) as sandbox:
        sandbox.exec("echo 1", on_output=lambda piece: mark(piece.data))


def starts(host, root, bundle, rounds):
    contenders = {BARE: timing.for_command(PYTHON), "bubblewrap": timing.for_command(plain_bubblewrap(root))}
    contenders["runsc run"] = timing.for_command(plain_runsc(host, root, bundle))
    contenders |= {f"fumehood, {name}": timing.for_run(fumehood.run, **options) for name, options in backends().items()}
    unpooled = timing.take_turns(contenders, rounds)
    with ExitStack() as stack:
        pools = {name: stack.enter_context(fumehood.Pool(2, **options)) for name, options in backends().items()}

        def settle():
            time.sleep(0.05)
            for pool in pools.values():
                pool.wait_ready()
            time.sleep(0.02)

        contenders = {f"fumehood, {name}": timing.for_run(pool.run) for name, pool in pools.items()}
        pooled = timing.take_turns({BARE: timing.for_command(PYTHON)} | contenders, rounds, settle)
    shell = timing.take_turns({"fumehood, emulated QEMU": shell_command}, rounds)
    shell["quicksand, emulated QEMU"] = timing.Timing(peers.quicksand(max(1, rounds // 30)))
    groups = {"print(1), with no pool": unpooled, "print(1), from a pool": pooled, "Create, and a shell command": shell}
    for title, group in groups.items():
        timing.show(f"{title}; ms", group)

    target(
        "unpooled on emulated QEMU, by bare Python",
        unpooled["fumehood, emulated QEMU"].p50 / unpooled[BARE].p50,
        "x",
        at_most=11,
    )
    target(
        "quicksand by fumehood",
        shell["quicksand, emulated QEMU"].p50 / shell["fumehood, emulated QEMU"].p50,
        "x",
        at_least=100,
    )
    for name in pools:
        target(
            f"pooled on {name}, by bare Python", pooled[f"fumehood, {name}"].p50 / pooled[BARE].p50, "x", at_most=0.5
        )
    kvm = "with KVM" if "Firecracker" in pools else "no KVM"
    return chart.draw(groups, f"{os.cpu_count()} cores, {probe.cpu()['model name']}, {kvm}.")


def humaneval(host, root, bundle):
    sources = batch.programs()
    loops = {
        "runsc run": lambda source: plain_runsc(host, root, bundle, [*PYTHON[:-1], source]),
        "bubblewrap": lambda source: [*plain_bubblewrap(root)[:-1], source],
    }
    seconds = {name: batch.in_a_loop(command_for, sources) for name, command_for in loops.items()}
    seconds |= {name: batch.in_a_pool(options, sources) for name, options in backends().items()}
    print(f"\nHumanEval's {len(sources)}: " + ", ".join(f"{name} {each:.1f} s" for name, each in seconds.items()))
    for name, loop, most in (
        ("gVisor", "runsc run", 1),
        ("emulated QEMU", "runsc run", 1),
        ("process", "bubblewrap", 1.5),
    ):
        target(f"{name} by a {loop} loop", seconds[name] / seconds[loop], "x", at_most=most)


def idle_clones(count=200):
    private, proportional, share, slowing = asyncio.run(density.measure(EMULATED, count))
    print(f"\n{count} idle clones on emulated QEMU, each {proportional:.1f} MiB with its share of what they share")
    target("private memory of each", private, " MiB", at_most=30)
    target("of one core, in all", 100 * share, "%", at_most=25)
    target("the last one's start by the first's", slowing, "x", at_most=1.5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--chart", default=support.CHECKOUT / "docs/chart.svg", metavar="FILE")
    arguments = parser.parse_args()
    if (parts := set(arguments.parts or PARTS)) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    heading()
    root = asyncio.run(unpacked_image(host := config.load().host))
    with tempfile.TemporaryDirectory() as bundle:
        if "starts" in parts:
            drawn = starts(host, root, bundle, arguments.rounds)
            with open(arguments.chart, "w") as file:
                file.write(drawn)
        if "batch" in parts:
            humaneval(host, root, bundle)
    if "density" in parts:
        idle_clones()
    if "firecracker" in parts:
        print(flush=True)
        subprocess.run([sys.executable, "-m", "tests.rig", "python -m benchmarks.headline.firecracker"], check=True)


main()
