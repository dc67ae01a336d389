"""Prepare a repository once, try a different patch in each fork, and write back the one whose tests pass.

Usage: python examples/best_patch.py DIRECTORY, which is made and filled with a small project that has a bug.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import fumehood

PROJECT = {
    ".gitignore": "__pycache__/\n",
    "stats.py": "def median(values):\n    return sorted(values)[len(values) // 2]\n",
    "test_stats.py": """\
import unittest
from stats import median

class Median(unittest.TestCase):
    def test_odd_and_even(self):
        self.assertEqual([median([3, 1, 2]), median([4, 1, 2, 3])], [2, 2.5])
""",
}
FIXES = {
    "the middle as given": "values[len(values) // 2]",
    "the lower middle": "sorted(values)[(len(values) - 1) // 2]",
    "both middles": "(sorted(values)[len(values) // 2] + sorted(values)[~(len(values) // 2)]) / 2",
}


def patch(expression):
    return f"""\
--- a/stats.py
+++ b/stats.py
@@ -1,2 +1,2 @@
 def median(values):
-    return sorted(values)[len(values) // 2]
+    return {expression}
"""


def passes(fork, expression):
    fork.exec(["git", "apply"], stdin=patch(expression)).check()
    return fork.exec(["python3", "-m", "unittest"], timeout=120).ok


def main(directory):
    directory.mkdir()
    for name, content in PROJECT.items():
        (directory / name).write_text(content)

    with fumehood.Sandbox(workspace=directory) as prepared, ExitStack() as stack, ThreadPoolExecutor() as threads:
        prepared.exec("git init -q && python3 -m compileall -q test_stats.py").check()
        forks = [stack.enter_context(fork) for fork in prepared.fork(len(FIXES))]
        verdicts = list(threads.map(passes, forks, FIXES.values()))
        for name, passed in zip(FIXES, verdicts, strict=True):
            print(f"{name}: {'passes' if passed else 'fails'}")
        print(forks[verdicts.index(True)].workspace.apply(), end="")


if __name__ == "__main__":
    if len(sys.argv) != 2 or Path(sys.argv[1]).exists():
        sys.exit("Name a directory that does not exist yet.")
    main(Path(sys.argv[1]))
