"""Small file operations, against a cell that does the same in an interpreter of the same sandbox."""

import fumehood
from benchmarks.headline import table, timing
from benchmarks.headline.table import OURS
from benchmarks.headline.timing import timed
from benchmarks.race import BACKENDS


def small(backend, rounds):
    with fumehood.Sandbox(**BACKENDS[backend]) as sb:
        python = sb.interpreter()
        python.run("import os")

        def cell(code, expected):
            def call():
                done = python.run(code)
                return done.error or done.stdout

            return timed(call, expected)

        operations = {
            "write": (
                timed(lambda: sb.files.write("small", b"hello"), None),
                cell("with open('small', 'wb') as file: _ = file.write(b'hello')", ""),
            ),
            "read": (
                timed(lambda: sb.files.read("small"), b"hello"),
                cell("with open('small') as file: print(file.read())", "hello\n"),
            ),
            "stat": (timed(lambda: sb.files.stat("small").size, 5), cell("print(os.lstat('small').st_size)", "5\n")),
        }
        cases = {
            f"{name}, {way}": timings
            for name, (ours, floor) in operations.items()
            for way, timings in timing.both_ways({OURS: ours, "a cell": floor}, rounds).items()
        }
        return table.rows(table.SMALL_FILES, backend, cases, "a cell")
