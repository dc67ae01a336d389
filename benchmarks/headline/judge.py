"""A submission with 100 small cases, against a shell script that compiles it and loops over them."""

import asyncio
import shlex
import subprocess
import tempfile
from pathlib import Path

import fumehood
from benchmarks.headline import peers, table, timing
from benchmarks.headline.table import OURS
from benchmarks.race import BACKENDS
from fumehood import config
from fumehood.model.languages import CPP_FLAGS

_COUNT, _MEMORY_MIB = 100, 512
_CPP = "#include <bits/stdc++.h>\nint main() { long a, b; std::cin >> a >> b; std::cout << a + b << '\\n'; }"
# The image, the source's name, the source, and the commands that compile and run it.
_SUBMISSIONS = {
    "cpp": ("@cpp", "main.cpp", _CPP, f"g++ {CPP_FLAGS} -o main main.cpp -lm", "./main"),
    "python": ("@python", "main.py", "print(sum(map(int, input().split())))", "true", "python3 main.py"),
}
# The shell itself writes each input and checks each output, so the submission is the only process for a case.
_LOOP = """\
set -e
{prefix} {compile}
n=0
while [ $n -lt {count} ]; do
    echo "$n 2" >in
    {prefix} {run} <in >out
    read answer <out
    [ "$answer" = $((n + 2)) ]
    n=$((n + 1))
done
echo accepted
"""


def hundred_cases(backend, rounds):
    found, rounds = [], max(1, rounds // (10 if backend == "qemu" else 5))
    for language in _SUBMISSIONS:
        found += _in_language(language, backend, rounds)
    return found


def _in_language(language, backend, rounds):
    """Ours and the script each get a sandbox that is ready in the same pool."""
    image, name, source, compile, run = _SUBMISSIONS[language]
    cases = [fumehood.Case(f"{n} 2\n", f"{n + 2}\n") for n in range(_COUNT)]

    def script(prefix=""):
        return _LOOP.format(prefix=prefix, compile=compile, run=run, count=_COUNT)

    with (
        fumehood.Pool(1, image=image, memory_mib=_MEMORY_MIB, **BACKENDS[backend]) as pool,
        tempfile.TemporaryDirectory() as directory,
    ):
        contenders = {
            OURS: timing.timed(lambda: pool.judge(source, language=language, cases=cases).verdict, "accepted"),
            "a shell loop": timing.timed(
                lambda: pool.exec(script(), files={name: source}, timeout=None).stdout, "accepted\n"
            ),
        }
        if backend == "process":
            Path(directory, name).write_text(source)
            root = asyncio.run(peers.unpacked_image(config.load().host, image))
            jail = ["bwrap", "--unshare-all", "--ro-bind", str(root), "/", "--proc", "/proc", "--dev", "/dev"]
            jail += ["--tmpfs", "/tmp", "--bind", directory, "/workspace", "--chdir", "/workspace"]
            command = ["sh", "-c", script(shlex.join([*jail, "--setenv", "PATH", "/usr/bin"]))]
            contenders["bubblewrap"] = timing.timed(
                lambda: subprocess.check_output(command, cwd=directory, text=True), "accepted\n"
            )
        timings = {language: timing.spaced(contenders, rounds, warm_up=1, before_each=pool.wait_ready)}
    found = table.rows(table.JUDGE, backend, timings, "a shell loop")
    return found + (table.rows(table.JUDGE_ON_PROCESS, backend, timings, "bubblewrap") if backend == "process" else [])
