import asyncio
import json
import os
import random
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import pytest

import fumehood
from fumehood.backends.qemu import arguments
from tests import support
from tests.helpers import matrix

with_memory = matrix.on("pause", firecracker=False)
TICKING = "n=0; while :; do n=$((n + 1)); echo $n; sleep 0.01; done"


@pytest.fixture(autouse=True)
def no_snapshot_is_left():
    yield
    for snapshot in fumehood.list_snapshots():
        fumehood.remove_snapshot(snapshot)


def assert_whole(process):
    next(iter(process))  # It may not have printed anything yet.
    process.kill()
    numbers = list(map(int, process.wait().stdout.split()))
    assert numbers == list(range(1, len(numbers) + 1)) != []


def assert_the_clock_is_right(sb):
    before = time.time()
    assert before - 2 < int(sb.exec(["date", "+%s"]).stdout) < time.time() + 2


@matrix.on("pause")
def test_forks_inherit_memory_and_processes_and_then_diverge(sb):
    sb.interpreter("shell").run("x=2; echo 0 | tee n /dev/shm/n")
    ticking, cat = sb.spawn(TICKING), sb.spawn(["cat"])
    randoms = set()
    with ExitStack() as stack:
        forks = [stack.enter_context(fork) for fork in sb.fork(2)]
        for number, fork in enumerate(forks, 1):
            assert fork.interpreter("shell").run(f"echo $x; x={number}; echo $x | tee -a n /dev/shm/n").stdout[0] == "2"
            randoms.add(fork.exec("head -c 8 /dev/urandom; hostname").stdout_bytes)
        assert [each.exec("cat n /dev/shm/n").stdout.split() for each in (sb, *forks)] == [
            ["0", "0"],
            ["0", "1"] * 2,
            ["0", "2"] * 2,
        ]
        assert [info.pid for info in forks[0].processes()] == [ticking.pid, cat.pid]
        inherited = forks[0].attach(cat.pid)
        inherited.write("in the fork")
        inherited.close_stdin()
        assert (inherited.wait().stdout, cat.running, len(randoms)) == ("in the fork", True, 2)
    assert_whole(ticking)


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@with_memory
def test_an_unattached_command_in_a_fork_does_not_block_its_children(sb):
    left = "(sleep 1; seq 100000; touch done) &"
    process = sb.spawn(f"until test -e go; do sleep 0.05; done; {left} exit 3")
    with sb.fork()[0] as fork:
        assert fork.exec("touch go; until test -e done; do sleep 0.05; done", timeout=60).ok
        assert fork.attach(process.pid).wait().exit_code == 3


@pytest.mark.thorough
@pytest.mark.slow
@with_memory
def test_five_generations_of_snapshots_lose_no_streaming_output(backend_options):
    with ExitStack() as stack:
        sb, streams = stack.enter_context(fumehood.Sandbox(**backend_options)), []
        for _ in range(5):
            streams.append((sb, sb.spawn(TICKING)))
            flood = sb.spawn("seq 300000")
            sb = stack.enter_context(fumehood.Sandbox(snapshot=sb.snapshot("generation")))
            assert sb.exec("echo alive; pkill -f n=[0]").stdout == "alive\n"
            assert flood.wait().stdout.split() == list(map(str, range(1, 300001)))
            assert_whole(streams[-1][1])


@matrix.on("pause")
@pytest.mark.local
def test_pause_stops_the_vmm_and_commands_continue_after_resume(sb):
    ticking, timed = sb.spawn(TICKING), sb.spawn(["cat"], timeout=3600)
    sb.exec("seq 5000 >/opt/n")
    machine = sb._inner._controller._guest.machine.resources.pid
    sb.pause()
    sb.pause()
    assert (sb.status, support.is_running(machine)) == ("paused", False)
    with pytest.raises(fumehood.SandboxPaused, match="resume"):
        sb.exec(["true"])
    sb.resume()
    sb.resume()
    assert (sb.exec("wc -l </opt/n").stdout, timed.running) == ("5000\n", True)
    assert_whole(ticking)


@pytest.mark.thorough
@pytest.mark.slow
def test_after_a_long_pause_clocks_are_right_and_timeouts_have_not_fired():
    every = [each.values[0] for each in matrix.cases("pause", firecracker=False)]
    with ExitStack() as stack:
        pools = [stack.enter_context(fumehood.Pool(1, **backend_options)) for backend_options in every]
        paused = []
        for backend_options in every:
            sb = stack.enter_context(fumehood.Sandbox(**backend_options))
            paused.append((sb, sb.snapshot(), sb.spawn(["cat"], timeout=25)))
            sb.pause()
        time.sleep(30)
        for pool, (sb, snapshot, cat) in zip(pools, paused, strict=True):
            sb.resume()
            for each in (sb, pool, stack.enter_context(fumehood.Sandbox(snapshot=snapshot))):
                assert_the_clock_is_right(each)
            cat.close_stdin()
            assert cat.wait().ok


@pytest.mark.thorough
@pytest.mark.slow
@with_memory
def test_thirty_pauses_in_a_row_and_a_close_during_a_resume(backend_options):
    async def main():
        async with fumehood.aio.Sandbox(**backend_options) as sb:
            for _ in range(30):
                await sb.pause()
                await sb.resume()
                assert (await sb.exec(["true"])).ok
        for delay in (0, 0.01, 0.04, 0.08):
            sb = await fumehood.aio.Sandbox(**backend_options)
            await sb.pause()
            resuming = asyncio.create_task(sb.resume())
            await asyncio.sleep(delay)
            await sb.close()
            await asyncio.gather(resuming, return_exceptions=True)
            assert (sb.status, support.descendants(os.getpid())) == ("closed", [])
            with pytest.raises(fumehood.SandboxGone):
                await sb.resume()

    asyncio.run(main())


@pytest.mark.parametrize("seed", matrix.some_thorough([1, 2, 3], 2, 3))
@pytest.mark.thorough_on("qemu", "gvisor-connect")
@pytest.mark.slow
@with_memory
def test_close_wins_a_race_with_pauses_and_resumes(backend_options, home, seed):
    chance = random.Random(seed)

    async def call_later(delay, call):
        await asyncio.sleep(delay)
        with suppress(fumehood.SandboxGone):
            await call()

    def pauses_and_resumes(sb):
        return [call_later(chance.uniform(0, 0.05), call) for call in (sb.pause, sb.resume) * 2]

    async def main():
        async with fumehood.aio.Sandbox(**backend_options) as sb:
            await sb.files.write("a", "kept")
            await asyncio.gather(*pauses_and_resumes(sb))
            await sb.resume()
            assert (sb.status, (await sb.exec("cat a")).stdout) == ("running", "kept")
        for starts_paused in (False, True) * 3:
            sb = await fumehood.aio.Sandbox(**backend_options)
            if starts_paused:
                await sb.pause()
            await asyncio.gather(*pauses_and_resumes(sb), call_later(chance.uniform(0, 0.1), sb.close))
            assert (sb.status, support.descendants(os.getpid())) == ("closed", [])
            assert [*home.glob("run/*"), *home.glob("paused/*")] == []
            for call in (sb.pause, sb.resume):
                with pytest.raises(fumehood.SandboxGone):
                    await call()

    asyncio.run(main())


@pytest.mark.kvm
def test_firecracker_rolls_back_and_restores_a_stored_snapshot():
    """One sandbox and a shell cover both, since every start is slow in the rig."""
    state = "echo $x $(</dev/shm/n) $(</opt/n)"  # Process memory, tmpfs and the disk.
    with fumehood.Sandbox(backend="firecracker") as sb:
        shell = sb.interpreter("shell")
        assert shell.run("x=1; echo 1 | tee /dev/shm/n /opt/n; sync").ok
        assert sb.snapshot("before").has_memory
        later = sb.spawn(["cat"])
        assert shell.run(f"x=2; echo 2 | tee /dev/shm/n >/opt/n; sync; {state}").stdout == "2 2 2\n"
        sb.rollback("before")
        with pytest.raises(fumehood.SandboxGone, match="rolled back"):
            later.wait()
        assert shell.run(f"{state}; x=3; echo 3 | tee /dev/shm/n >/opt/n; sync").stdout == "1 1 1\n"
    source = f"""
import fumehood
with fumehood.Sandbox(snapshot="before") as sb:
    print(sb.backend, sb.interpreter("shell").run({state!r}).stdout, end="")"""
    assert subprocess.check_output([sys.executable, "-c", source], text=True) == "firecracker 1 1 1\n"


@matrix.on("snapshots", firecracker=False)
def test_rollback_restores_files_and_memory(sb, backend_options):
    py = sb.interpreter()
    py.run("x = 1")
    sb.exec("rm /usr/bin/jq; rm -r /etc/apt; mkdir /etc/apt; touch /etc/apt/new; mkfifo pipe; seq 5000 >/opt/n")
    snapshot = sb.snapshot("before")
    later = sb.spawn("rm /opt/n; sleep 99")
    py.run("x = 2")
    sb.rollback("before")
    with pytest.raises(fumehood.SandboxGone, match="rolled back"):
        later.wait()
    assert sb.exec("wc -l </opt/n; ls /etc/apt /usr/bin/jq .").stdout.split() == [
        "5000",
        ".:",
        "pipe",
        "/etc/apt:",
        "new",
    ]
    assert snapshot.has_memory == matrix.declares(backend_options, "pause")
    assert py.run("x").text == ("1" if snapshot.has_memory else None)


@pytest.mark.thorough_on("qemu", "process")
@pytest.mark.slow
@matrix.on("snapshots", firecracker=False)
@pytest.mark.local
def test_a_stored_snapshot_outlives_its_process_and_image_and_can_open_cold(backend_options, home, monkeypatch):
    support.copy_images(home, own := home / f"own-{backend_options['backend']}", os.link)
    support.link_caches(home, own)
    monkeypatch.setenv("FUMEHOOD_HOME", str(own))
    source = (
        f"import fumehood; sb = fumehood.Sandbox(**{backend_options}, env={{'KEY': 'k'}}); sb.exec('seq 5000 >/opt/n')"
    )
    subprocess.run([sys.executable, "-c", f"{source}; sb.snapshot('ready'); sb.close()"], check=True)
    for part in ("images", "templates", "trees"):
        shutil.rmtree(own / part, ignore_errors=True)
    (listed,) = fumehood.list_snapshots()
    assert (listed.name, listed.backend, listed.image, listed.size_bytes > 0) == (
        "ready",
        backend_options["backend"],
        "@python",
        True,
    )

    def opened(**options):
        with fumehood.Sandbox(snapshot="ready", **options) as sb:
            return sb.exec("wc -l </opt/n; echo $KEY").stdout

    assert opened() == "5000\n\n"
    with pytest.raises(fumehood.InvalidInput, match="memory_mib=256, which cannot change"):
        opened(memory_mib=512)
    if listed.has_memory:
        record = own / "snapshots/ready/record.json"
        changed = json.dumps(json.loads(record.read_text()) | {"fingerprint": "another processor"})
        record.unlink()
        record.write_text(changed)
        with pytest.raises(fumehood.Unsupported, match=r"(?s)another processor.*cold=True"):
            opened()
        assert opened(cold=True) == "5000\n\n"
    with pytest.raises(fumehood.NotFound, match="Did you mean 'ready'"):
        fumehood.Sandbox(snapshot="redy")
    assert not (own / "images").exists()
    shutil.rmtree(own)


@with_memory
@pytest.mark.local
def test_a_save_that_fails_leaves_the_sandbox_running_and_the_old_snapshot(sb, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    first, ticking = sb.snapshot("kept"), sb.spawn(TICKING)
    with monkeypatch.context() as patch:
        patch.setattr("fumehood.images.scratch.copy", full)
        patch.setattr("fumehood.backends.gvisor._link_tree", full)
        for call in (lambda: sb.snapshot("kept"), sb.pause, sb.fork):
            with pytest.raises(fumehood.StoreError, match="No space"):
                call()
    assert (sb.exec("echo alive").stdout, fumehood.list_snapshots()) == ("alive\n", [first])
    assert_whole(ticking)


def test_a_failed_resume_can_be_retried_and_a_cell_waits_through_a_pause(monkeypatch):
    async def main():
        async with fumehood.aio.Sandbox(backend="gvisor") as sb:
            py = await sb.interpreter()
            cell = asyncio.create_task(py.run("import time; time.sleep(1); 42"))
            await asyncio.sleep(0)
            await sb.pause()
            with monkeypatch.context() as patch, pytest.raises(fumehood.BootFailed):
                patch.setattr("fumehood.backends.gvisor.bundle.SNAPSHOT", "/nowhere")
                await sb.resume()
            await sb.resume()
            return (await cell).text

    assert asyncio.run(main()) == "42"


def test_a_rollback_cannot_change_the_image(built):
    built("@shell")
    with fumehood.Sandbox(backend="process", image="@shell") as other, fumehood.Sandbox(backend="process") as sb:
        snapshot = other.snapshot()
        with pytest.raises(fumehood.InvalidInput, match="image='@shell', which cannot change"):
            sb.rollback(snapshot)


AS_UNPRIVILEGED = """
import fumehood, pathlib, sys
pathlib.Path("data").mkdir(); pathlib.Path("data/a").write_text("mounted")
with fumehood.Sandbox(backend=sys.argv[1], user="7", mounts=[fumehood.Mount("data", "/data")]) as sb:
    sb.exec("echo own >/tmp/a").check()
    sb.rollback(sb.snapshot())
    with sb.fork()[0] as fork:
        print(fork.spawn("echo more >>/tmp/a; cat /tmp/a /data/a", tty=True).wait().stdout.split())
"""


@pytest.mark.thorough_on("qemu", "gvisor-connect", "process")
@pytest.mark.slow
@matrix.on("snapshots", firecracker=False)
def test_a_user_who_is_not_root_can_snapshot_roll_back_and_fork(backend_options, home, unprivileged):
    unprivileged.install(home)
    assert (
        unprivileged.run([unprivileged.python, "-c", AS_UNPRIVILEGED, backend_options["backend"]])
        == "['own', 'more', 'mounted']\n"
    )
    assert list(unprivileged.home.glob("run/*")) == []


class Model:
    """What one sandbox should hold: its files, and a shell's variable where memory is kept."""

    def __init__(self, sandbox, files, variable):
        self.sandbox, self.files, self.variable = sandbox, dict(files), variable
        self.shell = sandbox.interpreter("shell", name="model")

    def check(self):
        lines = self.shell.run("echo ${v:-0}; grep -H . * | sort").stdout.split()
        assert lines == [str(self.variable), *(f"{name}:{value}" for name, value in sorted(self.files.items()))]


@pytest.mark.slow
@matrix.on("snapshots", firecracker=False)
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.thorough_on("qemu", "gvisor-connect", "gvisor")
def test_random_sequences_against_a_model(backend_options, seed):
    choose, keeps_memory = random.Random(seed).choice, matrix.declares(backend_options, "pause")
    actions = ["write", "exec", "snapshot", "fork", "rollback", "close", *["pause"] * keeps_memory]
    with ExitStack() as stack:
        models, snapshots = [Model(stack.enter_context(fumehood.Sandbox(**backend_options)), {}, 0)], []
        for step in range(1, 41):
            model, action, name = choose(models), choose(actions), choose("abc")
            sb, kept = model.sandbox, model.variable * keeps_memory
            if sb.status == "paused" and action not in ("rollback", "close"):
                sb.resume()
            if action == "write":
                sb.files.write(name, str(step))
                model.files[name] = step
            elif action == "exec":
                model.shell.run(f"rm -f {name}; v={step}")
                model.files.pop(name, None)
                model.variable = step
            elif action == "snapshot":
                snapshots.append((sb.snapshot(), dict(model.files), kept))
            elif action == "fork" and len(models) < 4:
                models.append(Model(stack.enter_context(sb.fork()[0]), model.files, kept))
            elif action == "rollback" and snapshots:
                snapshot, files, model.variable = choose(snapshots)
                sb.rollback(snapshot)
                model.files = dict(files)
            elif action == "pause":
                sb.pause()
            elif action == "close" and len(models) > 1:
                sb.close()
                models.remove(model)
            for each in models:
                if each.sandbox.status == "running":
                    each.check()


@pytest.mark.slow
def test_a_snapshot_of_a_machine_with_a_pit_restores(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(arguments, "pit", lambda **_: [])
        with fumehood.Sandbox(backend="qemu", cold=True) as sb:
            sb.exec("echo kept >/dev/shm/a")
            sb.snapshot("old")
    with fumehood.Sandbox(snapshot="old") as sb, sb.fork()[0] as fork:
        assert fork.exec("cat /dev/shm/a").stdout == "kept\n"
