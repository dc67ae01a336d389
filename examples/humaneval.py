"""Grade HumanEval's 164 problems, each in a sandbox of its own.

    pip download --no-deps human-eval==1.0.3
    python examples/humaneval.py human_eval-1.0.3-py3-none-any.whl

It grades the reference solutions. Give `grade` a model's completions to evaluate that model instead.
The data is OpenAI's (Chen et al., 2021), under the MIT licence.
"""

import asyncio
import gzip
import json
import os
import sys
import zipfile

import fumehood


def load_problems(wheel):
    with zipfile.ZipFile(wheel) as archive:
        lines = gzip.decompress(archive.read("human_eval/data/HumanEval.jsonl.gz")).splitlines()
    return [json.loads(line) for line in lines]


async def grade(problem, completion):
    """Return whether the completion passes. One that exits early with 0 does not."""
    program = f"{problem['prompt']}{completion}\n{problem['test']}\ncheck({problem['entry_point']})\nprint('checked')"
    result = await fumehood.aio.run(program, timeout=120)
    return result.ok and result.stdout.endswith("checked\n")


async def main(wheel):
    problems = load_problems(wheel)
    cores = asyncio.Semaphore(os.cpu_count() or 1)

    async def grade_reference(problem):
        async with cores:
            return await grade(problem, problem["canonical_solution"])

    passed = await asyncio.gather(*map(grade_reference, problems))
    print(f"{sum(passed)} of {len(problems)} reference solutions pass")
    spoiled = await grade(problems[0], problems[0]["canonical_solution"].replace("<", ">"))
    print(f"a spoiled solution {'passes' if spoiled else 'fails'}")
    return all(passed) and not spoiled


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(0 if asyncio.run(main(sys.argv[1])) else 1)
