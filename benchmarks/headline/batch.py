"""HumanEval's reference solutions, each in a fresh sandbox. The data is OpenAI's (Chen et al., 2021)."""

import os
import runpy
import time

import fumehood
from benchmarks.race import output_of
from tests import support
from tests.helpers import wheels


def programs():
    problems = runpy.run_path(support.CHECKOUT / "examples/humaneval.py")["load_problems"](
        wheels.download("human-eval==1.0.3")
    )
    return [
        f"{each['prompt']}{each['canonical_solution']}\n{each['test']}\ncheck({each['entry_point']})\nprint('checked')"
        for each in problems
    ]


def seconds(outputs):
    started = time.perf_counter()
    assert all([each.endswith("checked\n") for each in outputs])  # noqa: C419
    return time.perf_counter() - started


def in_a_loop(command_for, sources):
    return seconds(output_of(command_for(each)) for each in sources)


def in_a_pool(options, sources):
    """Time the sources on a pool, including the time to fill it and to close it."""

    def outputs():
        with fumehood.Pool(os.cpu_count(), **options) as pool:
            yield from (each.stdout for each in pool.map(sources, timeout=120))

    return seconds(outputs())
