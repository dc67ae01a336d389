"""HumanEval's reference solutions, each in a fresh sandbox. The data is OpenAI's (Chen et al., 2021)."""

import os
import runpy

import fumehood
from benchmarks.headline import table, timing
from benchmarks.headline.table import OURS
from benchmarks.race import BACKENDS, CODE, PYTHON, output_of
from tests import support
from tests.helpers import wheels


def _programs():
    problems = runpy.run_path(support.CHECKOUT / "examples/humaneval.py")["load_problems"](
        wheels.download("human-eval==1.0.3")
    )
    return [
        f"{each['prompt']}{each['canonical_solution']}\n{each['test']}\ncheck({each['entry_point']})\nprint('checked')"
        for each in problems
    ]


def humaneval(backend, rounds):
    """The pool's time includes filling and closing it. The bare loop runs one solution at a time, with no sandbox."""
    sources = _programs()

    def in_a_pool():
        with fumehood.Pool(os.cpu_count(), **BACKENDS[backend]) as pool:
            return sum(each.stdout.endswith("checked\n") for each in pool.map(sources, timeout=120))

    def in_a_loop():
        return sum(output_of([*PYTHON[:-1], each]).endswith("checked\n") for each in sources)

    fumehood.run(CODE, **BACKENDS[backend])  # This builds the template.
    contenders = {OURS: timing.timed(in_a_pool, len(sources)), "a bare loop": timing.timed(in_a_loop, len(sources))}
    found = timing.spaced(contenders, max(1, rounds // 30), warm_up=0)
    return table.rows(table.HUMANEVAL, backend, {f"all {len(sources)}": found}, "a bare loop")
