"""Long-lived sandboxes: a fork, and how moving files scales. QEMU is emulated."""

import os
import resource
import statistics
import tempfile
from pathlib import Path

import fumehood
from benchmarks.race import BACKENDS, milliseconds, race
from benchmarks.report import heading, target


def forks():
    """Each time runs from the call to the answer of `echo 1`."""
    started = []

    def answer(make):
        def contender():
            started.append(make())
            return started[-1].exec(["echo", "1"]).stdout

        return contender

    def close():
        while started:
            started.pop().close()

    for name in ("qemu", "gvisor"):
        options = BACKENDS[name]
        with fumehood.Sandbox(**options) as small, fumehood.Sandbox(memory_mib=2048, **options) as large:
            for sandbox in (small, large):
                sandbox.interpreter().run("import os; held = os.urandom(1 << 20) * 32")
            contenders = {
                f"{name} template": answer(lambda options=options: fumehood.Sandbox(**options)),
                "fork, 256 MiB": answer(lambda: small.fork()[0]),
                "fork, 2 GiB": answer(lambda: large.fork()[0]),
            }
            template, of_small, of_large = race(contenders, 10, before_each=close)
            close()
        yield f"a {name} fork against a template's start", of_small / template, "x", 4
        yield f"a {name} fork of 2 GiB against 256 MiB", of_large / of_small, "x", 1.5


def files():
    """Upload and download, on gVisor. This goes first, since the peak of a process's memory never falls."""
    with tempfile.TemporaryDirectory() as top, fumehood.Sandbox(backend="gvisor", disk_mib=2048) as sb:
        turns = iter(range(100))

        def round_trip(source):
            name = f"copy-{next(turns)}"
            moved = sb.files.upload(source, name)
            return "1\n" * (sb.files.download(name, Path(top, name)) == moved)

        with Path(top, "large").open("wb") as file:
            for _ in range(1024):
                file.write(os.urandom(1 << 20))
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"1 GiB there and back: {milliseconds(lambda: round_trip(Path(top, 'large'))) / 1000:.1f} s\n")
        extra = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
        times = []
        for count in (1000, 10_000):
            for number in range(count):
                (path := Path(top, str(count), str(number // 100))).mkdir(parents=True, exist_ok=True)
                (path / str(number)).write_bytes(bytes(1000))
            times.append(statistics.median(milliseconds(lambda: round_trip(path.parent)) for _ in range(3)))
    print(f"1,000 and 10,000 files there and back: {times[0]:.0f} ms and {times[1]:.0f} ms\n")
    yield "the caller's extra memory for 1 GiB", extra, " MiB", 64
    yield "ten times the files", times[1] / times[0], "x", 12


def main():
    heading()
    for name, value, unit, most in [*files(), *forks()]:
        target(name, value, unit, at_most=most)


if __name__ == "__main__":
    main()
