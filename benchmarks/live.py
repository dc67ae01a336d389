"""Long-lived sandboxes: a pooled run, a command, a fork, and moving files. QEMU is emulated."""

import asyncio
import os
import resource
import statistics
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import fumehood
from benchmarks.backends import plain_runsc, unpacked_image
from benchmarks.race import CODE, bare_python, milliseconds, output_of, race
from benchmarks.report import heading, target
from fumehood import config

ROUNDS = 30
QEMU = {"backend": "qemu", "isolation": "emulated"}
BACKENDS = {"qemu": QEMU, "gvisor": {"backend": "gvisor"}, "process": {"backend": "process"}}


def pooled():
    """The pool is full and quiet before each turn. A time ends at the answer; the sandbox is destroyed after it."""
    for name, options in BACKENDS.items():
        with fumehood.Pool(size=2, **options) as pool:

            def settle():
                time.sleep(0.05)
                pool.wait_ready()
                time.sleep(0.05)

            contenders = {"bare Python": bare_python, f"pooled {name}": lambda: pool.run(CODE).stdout}
            bare, ours = race(contenders, ROUNDS, before_each=settle)
        yield f"pooled {name} against bare Python", ours / bare, "x", 1


def silent(run):
    """Adapt a command with no output to a contender, which must return 1."""
    return lambda: "1\n" * (run() == "")


@contextmanager
def running_runsc():
    host = config.load().host
    with tempfile.TemporaryDirectory() as bundle:
        command = plain_runsc(host, asyncio.run(unpacked_image(host)), bundle, ["/usr/bin/cat"])
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as container:
            os.write(container.stdin.fileno(), b"up")
            container.stdout.read(2)
            yield [*command[: command.index("run")], "exec", command[-1]]


def commands():
    with running_runsc() as runsc_exec, fumehood.Sandbox(backend="gvisor") as gvisor, fumehood.Sandbox(**QEMU) as qemu:
        contenders = {
            "runsc exec": silent(lambda: output_of([*runsc_exec, "/usr/bin/true"])),
            "true on gvisor": silent(lambda: gvisor.exec(["true"]).check().stdout),
            "bare Python": bare_python,
            "true on qemu": silent(lambda: qemu.exec(["true"]).check().stdout),
        }
        plain, on_gvisor, bare, on_qemu = race(contenders, ROUNDS)
    yield "true on gvisor against runsc exec", on_gvisor / plain, "x", 0.25
    yield "true on qemu against bare Python", on_qemu / bare, "x", 2.5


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
    for name, value, unit, most in [*files(), *pooled(), *commands(), *forks()]:
        target(name, value, unit, at_most=most)


if __name__ == "__main__":
    main()
