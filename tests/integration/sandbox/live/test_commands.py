import asyncio
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from tests import support
from tests.helpers import matrix, terminals

except_firecracker = matrix.on("live", firecracker=False)
with_firecracker = matrix.on("live")


def read_until(pieces, wanted):
    seen = ""
    for piece in pieces:
        if wanted in (seen := seen + piece.text):
            return seen
    raise AssertionError(f"{wanted!r} is not in {seen!r}")


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@except_firecracker
def test_concurrent_commands_each_have_their_own_options(backend_options):
    def call(number):
        script = 'sleep 0.5; echo "$A $B $PWD $(id -u)"'
        return sb.exec(script, cwd=f"/tmp/{number}", user=number, env={"B": f"b{number}"}).stdout

    with fumehood.Sandbox(env={"A": "a", "B": "b"}, **backend_options) as sb, ThreadPoolExecutor(8) as threads:
        assert list(threads.map(call, range(8))) == [f"a b{n} /tmp/{n} {n}\n" for n in range(8)]
        assert sb.exec('echo "$B $PWD $(hostname)"').stdout == f"b /workspace {sb.id}\n"
        words = ["", "a b", "$HOME; `x`", os.fsdecode(b"\xff")]
        assert sb.spawn(["printf", r"%s\0", *words]).wait().stdout_bytes == b"\0a b\0$HOME; `x`\0\xff\0"


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_run_imports_from_the_working_directory_and_leaves_it_unchanged(sb):
    sb.files.write("main.py", "mine = 42")
    assert sb.run("import main; print(main.mine)", env={"PYTHONDONTWRITEBYTECODE": "1"}).stdout == "42\n"
    assert sb.run("sleep 9", language="shell", timeout=0.5).timed_out
    assert [info.name for info in sb.files.list()] == ["main.py"]


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@pytest.mark.slow
@except_firecracker
def test_exec_returns_while_a_background_child_holds_its_output_open(sb):
    result = sb.exec("(until test -e go; do sleep 0.1; done; echo late; touch /tmp/survived; sleep 90) & echo up")
    assert (result.stdout, result.exit_code, sb.files.exists("/tmp/survived")) == ("up\n", 0, False)
    sb.files.write("go", "")
    support.wait_until(lambda: sb.files.exists("/tmp/survived"))


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_a_timeout_or_a_kill_ends_only_that_command_and_all_of_it(sb, backend_options):
    beating = "trap '' TERM; setsid sh -c 'while :; do echo . >>/tmp/beat; sleep 0.2; done' & wait"
    bystander = sb.spawn(["cat"])
    assert sb.exec(beating, timeout=matrix.time_to_start(backend_options)).timed_out
    assert sb.spawn(beating, timeout=1).wait().timed_out
    (killed := sb.spawn(beating)).kill()
    assert (killed.wait().signal, killed.wait().timed_out) == (signal.SIGKILL, False)
    first, second = map(int, sb.exec("wc -c </tmp/beat; sleep 1; wc -c </tmp/beat").stdout.split())
    assert (first == second > 0, bystander.running) == (True, True)


@except_firecracker
def test_a_busy_workload_does_not_starve_the_agent(sb):
    busy = sb.spawn("for i in 1 2 3 4 5 6; do yes >/dev/null & done; wait")
    sb.files.write("a", b"x")
    assert sb.files.read("a") == b"x"
    busy.kill()
    assert busy.wait(timeout=20).exit_code == 137


@except_firecracker
def test_signals_stdin_and_errors(sb):
    process = sb.spawn("trap 'echo caught; exit 5' TERM; echo ready; while :; do sleep 0.1; done")
    read_until(process, "ready")
    with pytest.raises(fumehood.StillRunning):
        process.wait(timeout=0.1)
    assert sb.exec(f"cat /proc/{process.pid}/comm").stdout == "sh\n"
    assert [info.pid for info in sb.processes()] == [sb.attach(process.pid).pid]
    process.kill("TERM")
    assert (process.wait().stdout, process.wait().exit_code, sb.processes()) == ("ready\ncaught\n", 5, [])
    process.kill()
    with pytest.raises(fumehood.InvalidInput, match="input is closed"):
        process.write("late")

    cat = sb.spawn(["cat"])
    cat.write("é")
    cat.close_stdin()
    assert [piece.text for piece in cat] == ["é"]
    with pytest.raises(fumehood.InvalidInput, match="input is closed"):
        sb.spawn("exec 0<&-; sleep 99").write(bytes(16 << 20))  # More than the pipe and the stream can hold.
    with pytest.raises(fumehood.InvalidInput, match="no user named 'ghost'"):
        sb.spawn(["true"], user="ghost")
    with pytest.raises(fumehood.NotFound, match="no command has the pid 9999"):
        sb.attach(9999)
    assert sb.spawn(["nope"]).wait().exit_code == 127


@pytest.mark.thorough_on("qemu", "gvisor")
@except_firecracker
@pytest.mark.local
def test_back_pressure_applies_to_stdin_and_stdout(backend_options):
    async def main():
        async with fumehood.aio.Sandbox(max_output_bytes=1000, **backend_options) as sb:
            deaf = await sb.spawn("until test -e go; do sleep 0.1; done; wc -c")
            writing = asyncio.create_task(deaf.write(bytes(8 << 20)))
            loud, size = await sb.spawn("read x; head -c 8M /dev/zero; touch done"), 0
            await loud.write("\n")
            async for piece in loud:
                if size == 0:
                    await asyncio.sleep(2)
                    assert not writing.done() and not await sb.files.exists("done")
                size += len(piece.data)
            await sb.files.write("go", b"")
            await writing
            await deaf.close_stdin()
            unread = await (await sb.spawn("head -c 8M /dev/zero")).wait()
            return size, (await deaf.wait()).stdout, len(unread.stdout), unread.truncated

    assert asyncio.run(main()) == (8 << 20, f"{8 << 20}\n", 1000, True)


def test_a_stalled_reader_blocks_neither_kill_nor_close():
    with fumehood.Sandbox(backend="process") as sb:
        killed, closed = sb.spawn(["yes"]), sb.spawn(["yes"])
        readers = [iter(killed), iter(closed)]
        assert all(map(next, readers))
        time.sleep(0.5)
        killed.kill()
        assert killed.wait(timeout=20).exit_code == 137
    with pytest.raises(fumehood.SandboxGone):
        closed.wait(timeout=20)


@pytest.mark.thorough_on("firecracker")
@with_firecracker
def test_a_terminal_has_a_size_and_follows_a_resize(sb):
    process = sb.spawn("stty size; read x; stty size", tty=True, size=(33, 111))
    pieces = iter(process)
    read_until(pieces, "33 111")
    process.resize(17, 59)
    process.write("\n")
    read_until(pieces, "17 59")
    assert process.wait().ok
    result = sb.spawn("stty size; echo $TERM >$(tty); test -O $(tty)", tty=True, user="7").wait()
    assert (result.stdout, result.exit_code) == ("24 80\r\nxterm-256color\r\n", 0)


@pytest.mark.thorough_on("gvisor-connect")
@except_firecracker
def test_a_terminal_has_signals_job_control_and_an_end_of_input(sb):
    shell = sb.spawn(["bash", "--norc"], tty=True)
    pieces = iter(shell)

    def type_in(keys, answer):
        shell.write(keys)
        read_until(pieces, answer)

    type_in(f"{terminals.JOB}\n", "42")
    type_in("\x1a", "Stopped")
    type_in("fg\n", "81")
    shell.write("\x03")
    type_in("echo status $?\n", "status 130")
    type_in("sh -c 'trap \"echo $((7*7)); exit\" WINCH; echo $((8*8)); while :; do sleep .1; done'\n", "64")
    shell.resize(30, 100)
    read_until(pieces, "49")
    shell.kill()
    (cat := sb.spawn("cat", tty=True)).close_stdin()
    assert cat.wait(timeout=20).ok


@pytest.mark.slow
@except_firecracker
@pytest.mark.thorough_on("qemu", "gvisor-connect", "gvisor")
def test_the_end_of_a_terminals_output_survives_the_exit(sb):
    expected = "".join(f"{number}\r\n" for number in range(1, 30001)) + "FIN"
    with ThreadPoolExecutor(2) as threads:
        outputs = threads.map(lambda _: sb.spawn("seq 1 30000; printf FIN", tty=True).wait().stdout, range(200))
        assert [output == expected for output in outputs] == [True] * 200


@with_firecracker
@pytest.mark.local
def test_a_dead_sandbox_raises_instead_of_giving_an_exit_code(sb):
    process = sb.spawn("echo one; sleep 99")
    pieces = iter(process)
    read_until(pieces, "one")
    os.kill(sb._inner._controller._guest.machine.resources.pid, signal.SIGKILL)
    for call in (lambda: list(pieces), lambda: sb.exec(["true"]), lambda: sb.files.read("a"), sb.fork):
        with pytest.raises(fumehood.SandboxGone, match="has stopped"):
            call()
    with pytest.raises(fumehood.SandboxGone) as raised:
        process.wait()
    assert (raised.value.result.stdout, sb.status) == ("one\n", "closed")


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_close_ends_pending_calls_and_is_idempotent(sb):
    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(sb.exec, "touch up; sleep 99")
        support.wait_until(lambda: sb.files.exists("up"))
        sb.close()
        with pytest.raises(fumehood.SandboxGone, match="was closed"):
            waiting.result()
    sb.close()
    assert (sb.status, support.descendants(os.getpid())) == ("closed", [])


@pytest.mark.slow
def test_the_idle_timer_is_reset_by_commands_but_not_by_polling():
    with fumehood.Sandbox(idle_timeout=3) as sb:
        started = time.monotonic()
        assert sb.exec("sleep 10; echo finished").stdout == "finished\n"
        support.wait_until(lambda: sb.status == "closed")
        assert time.monotonic() - started > 12.5
        with pytest.raises(fumehood.SandboxGone, match="idle_timeout"):
            sb.exec(["true"])


def test_a_lifetime_ends_or_pauses_a_working_sandbox():
    with fumehood.Sandbox(lifetime=1) as sb, pytest.raises(fumehood.SandboxGone, match="passed its lifetime"):
        sb.exec("sleep 99")
    with fumehood.Sandbox(lifetime=600, on_expiry="pause") as sb:
        sb.files.write("a", "kept")
        sb.extend(0.5)
        support.wait_until(lambda: sb.status == "paused")
        sb.resume()
        support.wait_until(lambda: sb.status == "paused")
        sb.extend(600)
        sb.resume()
        assert sb.files.read_text("a") == "kept"


def test_cancelling_a_start_or_a_command_leaves_nothing():
    async def main():
        for delay in (0, 0.003, 0.02, 0.1):
            starting = asyncio.ensure_future(fumehood.aio.Sandbox(backend="gvisor"))
            await asyncio.sleep(delay)
            if starting.cancel():
                await asyncio.wait([starting])
                assert starting.cancelled()
            else:  # A fast host can finish the start within the delay.
                await starting.result().close()
            assert support.descendants(os.getpid()) == []
        async with fumehood.aio.Sandbox() as sb:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(sb.exec("sleep 99"), 1)
            await sb.exec("while pgrep -x sleep; do :; done", timeout=20)
            assert await sb.processes() == []

    asyncio.run(main())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sb: sb.exec("true", memory_mib=512), "no option named 'memory_mib'"),
        (lambda sb: sb.spawn("true", size=(1, 1)), "needs a terminal"),
        (lambda sb: sb.spawn("true", tty=True, size=(0, 1)), "rows and columns"),
        (lambda sb: sb.spawn("cat").kill("NOPE"), "not a signal"),
        (lambda sb: sb.spawn("cat").resize(1, 1), "no terminal"),
        (lambda sb: sb.workspace, "no workspace"),
        (lambda sb: sb.fork(0), "from 1 to"),
        (lambda sb: sb.snapshot("../x"), "cannot name a snapshot"),
        (lambda sb: fumehood.Sandbox(timeout=5), "no option named 'timeout'"),
        (lambda sb: fumehood.Sandbox(on_expiry="stop"), '"close" or "pause"'),
    ],
)
def test_bad_input(call, message):
    with fumehood.Sandbox(backend="process") as sb, pytest.raises(fumehood.InvalidInput, match=message):
        call(sb)


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@matrix.on("live", firecracker=False)
def test_a_command_as_another_user_does_not_take_the_workspace(sb):
    assert sb.exec("touch a", user=1001).ok
    assert sb.spawn("touch b", user=1002, tty=True).wait().ok
    assert sb.exec("stat -c %u . a b && touch c").check().stdout.split() == ["0", "1001", "1002"]
