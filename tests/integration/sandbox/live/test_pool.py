import asyncio
import itertools
import os
import signal

import pytest

import fumehood
from fumehood import Case, Checker, Job, Submission
from tests import support
from tests.helpers import matrix


@pytest.mark.thorough_on("qemu")
@matrix.on("live", firecracker=False)
def test_no_sandbox_is_given_out_twice(backend_options):
    with fumehood.Pool(size=1, **backend_options) as pool:
        pool.wait_ready()
        assert pool.exec("ls -A; touch /tmp/seen /dev/shm/seen", env={"MARK": "1"}).check().stdout == ""
        assert pool.exec('test ! -e /tmp/seen && test ! -e /dev/shm/seen && echo "clean${MARK}"').stdout == "clean\n"
        with pool.sandbox() as sb:
            sb.files.write("a", b"")
        assert sb.status == "closed"
        support.wait_until(lambda: pool.ready == 1)
        assert pool.run("import os; print(os.listdir(), __file__)").stdout == "['main.py'] /workspace/main.py\n"
    with pytest.raises(fumehood.SandboxGone, match="pool was closed"):
        pool.run("")


def test_map_keeps_order_reads_little_ahead_and_lets_one_item_fail():
    taken = []

    def sources():
        yield from ("import time; time.sleep(1); print(0)", 5, "exit(3)")
        for number in itertools.count(3):
            taken.append(number)
            yield f"import os; print({number}, os.uname().nodename)"

    with fumehood.Pool(size=2, backend="process") as pool:
        slow, bad, failed, *rest = itertools.islice(pool.map(sources(), timeout=20), 20)
    assert (slow.stdout, type(bad), bad.ok, failed.exit_code) == ("0\n", fumehood.InvalidInput, False, 3)
    numbers, names = zip(*(result.stdout.split() for result in rest), strict=True)
    assert (numbers, len(set(names)), len(taken) < 30) == (tuple(map(str, range(3, 20))), 17, True)


def test_aio_and_more_callers_than_sandboxes():
    async def main():
        async with fumehood.aio.Pool(2, backend="process") as pool:
            meeting = await asyncio.gather(*(pool.exec("hostname; sleep 1") for _ in range(5)))
            mapped = [result.stdout async for result in pool.map(["echo a", "echo b"], language="shell")]
            abandoned = asyncio.create_task(pool.exec("sleep 99"))
            await asyncio.sleep(0.5)
        with pytest.raises(fumehood.SandboxGone):
            await abandoned
        return len({result.stdout for result in meeting}), mapped

    assert asyncio.run(main()) == (5, ["a\n", "b\n"])


def test_a_sandbox_that_died_in_the_pool_is_replaced():
    with fumehood.Pool(size=1, backend="process") as pool:
        pool.wait_ready()
        dead = pool._inner._executor.pool.ready[0]
        os.kill(dead._guest.machine.resources.pid, signal.SIGKILL)
        support.wait_until(lambda: dead not in pool._inner._executor.pool.ready)
        assert pool.run("print(1)").stdout == "1\n"


def test_a_failure_to_start_reaches_the_caller():
    with fumehood.Pool(size=2, image="@none") as pool:
        for call in (pool.wait_ready, lambda: pool.run(""), lambda: pool.run(""), lambda: pool.run("")):
            with pytest.raises(fumehood.NotFound, match="no image named"):
                call()


@pytest.mark.smoke
def test_a_pool_is_filled_from_a_snapshot():
    with fumehood.Sandbox() as sb:
        sb.files.write("main.py", "mine")
        sb.interpreter().run("import decimal; x = 41")
        snapshot = sb.snapshot()
    with fumehood.Pool(size=1, snapshot=snapshot) as pool:
        fumehood.remove_snapshot(snapshot)
        for _ in range(2):
            with pool.sandbox() as sb:
                assert sb.interpreter().run("x += 1; decimal.Decimal(x)").text == "Decimal('42')"
        assert pool.run("print(open('main.py').read())").stdout == "mine\n"


def test_judge_many_streams_reports_and_errors_in_order():
    cases = [Case("2", "4"), Case("3", "9")]
    odd = Checker("import sys; sys.exit(int(open(sys.argv[2]).read()) % 2 == 0)")
    submissions = ["print(int(input()) ** 2)", "print(4)", Submission("print(7)", compare=odd), Submission("", [])]
    with fumehood.Pool(2, backend="process") as pool:
        *reports, error, again = itertools.islice(pool.judge_many(itertools.cycle(submissions), cases=cases), 5)
        assert [each.verdict for each in (*reports, again)] == ["accepted", "wrong_answer", "accepted", "accepted"]
        assert "no cases" in error.cause
        with pytest.raises(fumehood.InvalidInput, match="no cases"):
            pool.judge("")


@pytest.mark.thorough
def test_one_pool_runs_and_judges_languages_that_have_images_of_their_own(built):
    built("@cpp"), built("@shell")
    source = '#include <stdio.h>\nint main() { puts("42"); }'
    with fumehood.Pool(2) as pool:
        results = pool.map([Job(source, language="c"), "print(42)", Job("python3 -c 'print(42)'", language="shell")])
        assert [each.stdout for each in results] == ["42\n"] * 3
        submissions = [Submission(source, language="c"), Submission("which python3 || echo 42", language="shell")]
        assert [each.verdict for each in pool.judge_many(submissions, cases=[Case("", "42")])] == ["accepted"] * 2
