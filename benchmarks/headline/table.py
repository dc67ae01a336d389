"""The targets, and the table that compares the figures with them."""

from statistics import fmean
from typing import NamedTuple

from benchmarks.headline.timing import Timing

OURS = "fumehood"
_LONGEST_TAIL = 3


class Target(NamedTuple):
    title: str
    bound: float | dict[str, float] | None  # For every backend, for some, or for none.
    is_speed: bool = False  # The ratio is then of speeds, and the bound is the least.
    or_within_ms: float = 0  # A time this close to the floor also meets it.


EXEC = Target('exec(["true"]), against vfork and exec in the same sandbox', 1.5, or_within_ms=1)
SMALL_FILES = Target("A small file operation, against the same from an interpreter's cell", 2)
LIVE_RUN = Target('sb.run("print(1)"), against sb.exec of python3 -c', 0.5)
OUTPUT = Target("sb.run of a program that prints 100,000 lines, against sb.exec of the same file", 1.5)
POOLED = Target("A pooled run", {"gvisor": 0.5, "qemu": 1})
UNPOOLED = {
    "gvisor": Target("An unpooled run on gVisor", 0.6),
    "process": Target("An unpooled run on process", 1.5),
    "qemu": Target("An unpooled run on emulated QEMU", 14),
    "firecracker": Target("An unpooled run on Firecracker", None),
}
HUMANEVAL = Target("HumanEval, with a fresh sandbox for each solution", {"gvisor": 5, "qemu": 9, "process": 1})
JUDGE = Target("A submission with 100 small cases, against a shell loop in the same sandbox", 1.5)
JUDGE_ON_PROCESS = Target("The same, against a loop of bubblewrap for each case", 0.5)
LARGE_FILE = Target("256 MiB in and out, against a plain socket into the same sandbox", 0.5, is_speed=True)
TREE = Target("A tree of 20,000 small files in, against tar through a pipe", 1.2)
GATEWAY = Target("A download by plain HTTP through the gateway", 0.4, is_speed=True)
COMMAND_LINE = Target("fumehood run as a new process, less the library's own call", 6)
CLUSTER = Target("The caller's CPU time for each job of a pool on a cluster, against 1 ms", 1)
PEERS = Target("An unpooled run, against other tools", None)
SHELL = Target("Create a sandbox, run echo and destroy it", None)

_ORDER = [EXEC, SMALL_FILES, LIVE_RUN, OUTPUT, POOLED, *UNPOOLED.values(), HUMANEVAL, LARGE_FILE, TREE, GATEWAY]
_ORDER += [JUDGE, JUDGE_ON_PROCESS, COMMAND_LINE, CLUSTER, PEERS, SHELL]


class Row(NamedTuple):
    target: Target
    backend: str
    case: str
    ours: Timing
    peer_name: str
    peer: Timing

    @property
    def bound(self):
        bound = self.target.bound
        return bound.get(self.backend) if isinstance(bound, dict) else bound

    @property
    def ratio(self):
        return self.peer.p50 / self.ours.p50 if self.target.is_speed else self.ours.p50 / self.peer.p50

    @property
    def misses(self):
        if self.target.is_speed:
            is_fast = self.ratio >= self.bound
        else:
            slack = self.target.or_within_ms
            is_fast = self.ratio <= self.bound or (slack and self.ours.p50 <= self.peer.p50 + slack)
        is_steady = self.ours.p99 <= _LONGEST_TAIL * self.ours.p50
        return [name for name, is_met in (("p50", is_fast), ("p99", is_steady)) if not is_met]


def rows(target, backend, cases, peer_name):
    """Return a row for each case, which maps `OURS` and `peer_name` to their timings."""
    return [Row(target, backend, case, each[OURS], peer_name, each[peer_name]) for case, each in cases.items()]


def _milliseconds(value):
    return f"{value:,.{2 if value < 10 else 1 if value < 1000 else 0}f}"


def _line(backend, case, p50, p99, mean, runs, peer_name, peer, ratio, verdict):
    ours = f"{p50:>8}{p99:>8}{mean:>8}{runs:>5}"
    return f"  {backend:<12}{case:<21}{ours}  {peer_name:<16}{peer:>8}{ratio:>8}  {verdict}".rstrip()


def _verdict(row):
    if row.bound is None:
        return ""
    bound = f"{'>=' if row.target.is_speed else '<='} {row.bound}x"
    if row.target.or_within_ms:
        bound += f" or +{row.target.or_within_ms} ms"
    return f"{bound:<8} " + (f"MISSED ({', '.join(row.misses)})" if row.misses else "met")


def show(found):
    print(f"Whole calls, in ms. A target is met if p50 is within its bound, and p99 within {_LONGEST_TAIL}x of p50.\n")
    print(_line("Backend", "Calls", "p50", "p99", "Mean", "Runs", "Floor or peer", "p50", "Ratio", "Target"))
    for target in _ORDER:
        if chosen := [row for row in found if row.target == target]:
            print(target.title + ", as a ratio of speeds" * target.is_speed)
        for row in chosen:
            # Back-to-back calls can alternate between fast and slow, and only the mean then shows their rate.
            ours = *map(_milliseconds, (row.ours.p50, row.ours.p99, fmean(row.ours.times))), len(row.ours.times)
            peer = row.peer_name, _milliseconds(row.peer.p50), f"{row.ratio:.{2 if row.ratio >= 0.1 else 3}f}x"
            print(_line(row.backend, row.case, *ours, *peer, _verdict(row)))
    print(flush=True)
