"""Commands and programs in a sandbox that is already running."""

import statistics

import fumehood
from benchmarks.headline import native, table, timing
from benchmarks.headline.table import OURS
from benchmarks.headline.timing import timed
from benchmarks.race import BACKENDS, CODE

_PRINTER = "for number in range(100_000):\n    print(number)\n"


def true(backend, rounds):
    """The floor is timed inside the sandbox, and is a loop with no pauses even where our calls are spaced."""
    with fumehood.Sandbox(**BACKENDS[backend]) as sb:
        loop = native.install(sb, "spawn_loop")
        contenders = {
            OURS: timed(lambda: sb.exec(["true"]).check().stdout, ""),
            "a C loop": lambda: statistics.median(map(float, sb.exec([loop]).check().stdout.split())),
        }
        return table.rows(table.EXEC, backend, timing.both_ways(contenders, rounds), "a C loop")


def run(backend, rounds):
    """Each contender has its own sandbox, since a command may stop the Python that waits for the next `run`."""
    with fumehood.Sandbox(**BACKENDS[backend]) as one, fumehood.Sandbox(**BACKENDS[backend]) as other:
        contenders = {
            OURS: timed(lambda: one.run(CODE).stdout, "1\n"),
            "sb.exec": timed(lambda: other.exec(["python3", "-c", CODE]).stdout, "1\n"),
        }
        return table.rows(table.LIVE_RUN, backend, timing.both_ways(contenders, rounds), "sb.exec")


def output(backend, rounds):
    expected, rounds = "".join(f"{number}\n" for number in range(100_000)), max(1, rounds // 6)
    with fumehood.Sandbox(**BACKENDS[backend]) as one, fumehood.Sandbox(**BACKENDS[backend]) as other:
        other.files.write("printer.py", _PRINTER)
        contenders = {
            OURS: timed(lambda: one.run(_PRINTER, timeout=600).stdout, expected),
            "sb.exec": timed(lambda: other.exec(["python3", "printer.py"], timeout=600).stdout, expected),
        }
        cases = {
            timing.SPACED: timing.spaced(contenders, rounds, warm_up=1),
            timing.BACK_TO_BACK: timing.back_to_back(contenders, rounds, lead_in=1),
        }
        return table.rows(table.OUTPUT, backend, cases, "sb.exec")
