"""`print(1)` in a sandbox that nobody has used: with no pool, from a pool, and from the command line."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import fumehood
from benchmarks.headline import peers, table, timing
from benchmarks.headline.peers import BARE
from benchmarks.headline.table import OURS
from benchmarks.headline.timing import Timing, timed
from benchmarks.race import BACKENDS, CODE, bare_python, output_of


def _nothing_started_ahead():
    return mock.patch.dict(os.environ, FUMEHOOD_PRESTART="0")


def _library(backend):
    return timed(lambda: fumehood.run(CODE, **BACKENDS[backend]).stdout, "1\n")


def unpooled(backend, rounds):
    """The first calls come first, while the library has nothing ready and nothing to release."""
    with ExitStack() as stack:
        others = {BARE: timed(bare_python, "1\n")} | peers.similar_to(backend, stack)
        contenders = {OURS: _library(backend)} | others
        with _nothing_started_ahead():
            cases = {timing.FIRST_CALL: timing.spaced(contenders, rounds)}
        cases |= timing.both_ways(contenders, rounds)
    floor = peers.RUNSC if backend == "gvisor" else BARE
    found = table.rows(table.UNPOOLED[backend], backend, cases, floor)
    return found + [row for name in others if name != floor for row in table.rows(table.PEERS, backend, cases, name)]


def pooled(backend, rounds):
    with fumehood.Pool(2, **BACKENDS[backend]) as pool:
        contenders = {OURS: timed(lambda: pool.run(CODE).stdout, "1\n"), BARE: timed(bare_python, "1\n")}
        cases = {
            timing.SPACED: timing.spaced(contenders, rounds, before_each=pool.wait_ready),
            timing.BACK_TO_BACK: timing.back_to_back(contenders, rounds),
        }
    return table.rows(table.POOLED, backend, cases, BARE)


def command_line(backend, rounds):
    """A new process has started nothing ahead, so the median of the library's first call is what is subtracted."""
    flags = [f"--{name}={value}" for name, value in BACKENDS[backend].items()]
    command = [Path(sys.executable).with_name("fumehood"), "run", *flags, "-c", CODE]
    library = _library(backend)

    def first_call():
        with _nothing_started_ahead():
            return library()

    contenders = {OURS: timed(lambda: output_of(command), "1\n"), "call": first_call, BARE: timed(bare_python, "1\n")}
    cases = timing.both_ways(contenders, max(1, rounds // 2))
    for each in cases.values():
        each[OURS] = Timing([whole - each["call"].p50 for whole in each[OURS].times])
    return table.rows(table.COMMAND_LINE, backend, cases, BARE)


def against_quicksand(backend, rounds):
    def echo():
        with fumehood.Sandbox(**BACKENDS[backend]) as sandbox:
            return sandbox.exec("echo 1").stdout

    with peers.quicksand() as quicksand, _nothing_started_ahead():
        echo()
        found = timing.spaced({OURS: timed(echo, "1\n"), peers.QUICKSAND: quicksand}, max(1, rounds // 10), warm_up=0)
    return table.rows(table.SHELL, backend, {timing.SPACED: found}, peers.QUICKSAND)
