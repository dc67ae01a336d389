"""A coding agent's files: a synced workspace of 50,000 files, volumes, and a real project's tests. QEMU is emulated.

`python -m benchmarks.workspace BACKEND...` measures only those backends.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fumehood
from benchmarks.race import BACKENDS, race
from benchmarks.report import heading, target
from fumehood.backends.host import processes
from tests.helpers import real_project

FILES, IDLE_SECONDS = 50_000, 20


def one(work):
    return lambda: (work(), "1\n")[1]


def synced(name, top):
    def cpu_time():
        return time.process_time() + processes.cpu_time_of_tree(sb._inner._controller._guest.machine.resources.pid)

    def edit():
        (top / "edited").write_text(str(next(numbers)))
        assert sb.workspace.sync().to_sandbox

    for number in range(FILES):
        (path := top / str(number // 100)).mkdir(exist_ok=True)
        (path / f"{number}.py").write_text("pass\n")
    options, numbers, started = BACKENDS[name] | {"memory_mib": 512}, itertools.count(), time.perf_counter()
    with fumehood.Sandbox(workspace=top, sync=True, **options) as sb:
        print(f"{name}: started with {FILES:,} files in {time.perf_counter() - started:.1f} s\n")
        with fumehood.Sandbox(**options) as plain:
            contenders = {"exec": lambda: plain.exec(["true"]), "exec, synced": lambda: sb.exec(["true"])}
            contenders |= {"files.write": lambda: plain.files.write("a", "1"), "an edit": edit}
            # The pause keeps a contender from paying for the last one's clean-up.
            timed = {key: one(each) for key, each in contenders.items()}
            command, with_barrier, write, crossing = race(timed, 100, before_each=lambda: time.sleep(0.02))
        time.sleep(5)
        before = cpu_time()
        time.sleep(IDLE_SECONDS)
        idle = (cpu_time() - before) / IDLE_SECONDS
    yield f"{name}: the barrier, against exec", with_barrier / command, "x", 1.2
    yield f"{name}: an edit, against files.write", crossing / write, "x", 3
    yield f"{name}: idle CPU, caller and sandbox", 100 * idle, "%", 1


def volumes(name, top):
    def start(volume):
        mounts = [fumehood.Mount(fumehood.Volume(volume), "/v", read_only=False)]
        return fumehood.Sandbox(mounts=mounts, **BACKENDS[name])

    def attach(volume):
        with start(volume) as sb:
            return sb.exec(["echo", "1"]).stdout

    large, empty = (f"benchmark-{os.getpid()}-{each}" for each in ("large", "empty"))
    try:
        fill = "cd /v; for n in $(seq 5); do fallocate -l 1G $n; done; seq 10000 20000 | xargs touch"
        fumehood.exec(
            fill, mounts=[fumehood.Mount(fumehood.Volume(large), "/v", read_only=False)], backend="process"
        ).check()
        of_empty, of_large = race({"empty volume": lambda: attach(empty), "5 GiB volume": lambda: attach(large)}, 8)
        with start(empty) as sb:
            jobs = {
                "64 MiB": "dd if=/dev/zero of=f bs=1M count=64",
                "200 files": "for n in $(seq 200); do echo >$n; done",
            }
            contenders = {
                f"{job}, {path}": one(lambda job=job, path=path: sb.exec(f"{jobs[job]}; rm *", cwd=path).check())
                for job in jobs
                for path in ("/workspace", "/v")
            }
            race(contenders, 3)
    finally:
        for each in {large, empty} & {each.name for each in fumehood.list_volumes()}:
            fumehood.remove_volume(each)
    yield f"{name}: 5 GiB attached, against nothing", of_large / of_empty, "x", 1.2


def test_suite(name, top):
    """Both sides use the same packages, with Debian's Python."""
    project = real_project.check_out(top / "project")
    install = [sys.executable, "-m", "pip", "-qq", "install", "--no-deps", "--no-compile", "--target", top / "packages"]
    subprocess.run([*install, *real_project.dependencies()], check=True)
    command = ["/usr/bin/python3", "-m", "pytest", "-q"]
    with fumehood.Sandbox(workspace=project, sync=True, memory_mib=512, **BACKENDS[name]) as sb:
        sb.files.upload(top / "packages", "/packages")
        env = {"PYTHONPATH": f"src:{top / 'packages'}"}
        contenders = {
            "tests outside": one(
                lambda: subprocess.run(command, cwd=project, env=env, check=True, capture_output=True)
            ),
            f"tests on {name}": one(lambda: sb.exec(command, env={"PYTHONPATH": "src:/packages"}).check()),
        }
        outside, inside = race(contenders, 3)
    print(f"{name}: the tests take {inside / outside:.1f} times as long inside\n")
    return ()


def main(names):
    heading()
    results = []
    for name, measure in itertools.product(names or ("process", "gvisor", "qemu"), (synced, volumes, test_suite)):
        with tempfile.TemporaryDirectory() as top:
            results += measure(name, Path(top))
    for name, value, unit, most in results:
        target(name, value, unit, at_most=most)


if __name__ == "__main__":
    main(sys.argv[1:])
