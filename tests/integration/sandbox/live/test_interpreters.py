import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from tests.helpers import matrix

except_firecracker = matrix.on("live", firecracker=False)

# For each: set x, print it and leave 42, fail, and run for ever in two ways.
CODE = {
    "python": (
        "x = 2",
        "print(x); x * 21",
        "def f(): 1 / 0\nf()",
        "while True: pass",
        "await __import__('asyncio').sleep(99)",
    ),
    "javascript": ("let x = 2", "console.log(x); await x * 21", "null.f", "for (;;);", "await new Promise(() => {})"),
    "shell": ("declare x=2", "echo $x", "(exit 3)", "while :; do :; done", "sleep 99; x=9"),
}
ERRORS = {"python": "ZeroDivisionError", "javascript": "TypeError", "shell": "ExitStatus"}


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@pytest.mark.slow
@except_firecracker
@pytest.mark.parametrize("language", CODE)
def test_state_outlasts_errors_timeouts_and_interrupts(backend_options, built, language):
    built("@node")
    assign, show, fail, spin, sleep = CODE[language]
    with fumehood.Sandbox(image="@node" if language == "javascript" else "@python", **backend_options) as sb:
        context, other = sb.interpreter(language), sb.interpreter(language)
        assert context.run(assign) == fumehood.Cell()
        assert context.run(fail).error.name == ERRORS[language]
        assert context.run("(").error is not None
        assert context.run(spin, timeout=1).timed_out
        with ThreadPoolExecutor(1) as threads:
            sleeping = threads.submit(context.run, sleep)
            time.sleep(3)
            context.interrupt()
            assert (sleeping.result(30).ok, sleeping.result().timed_out) == (False, False)
        cell = context.run(show)
        assert (cell.stdout, cell.text, cell.ok) == ("2\n", None if language == "shell" else "42", True)
        assert other.run(show).stdout != "2\n"
        assert (sb.processes(), sb.exec("ls -A").stdout) == ([], "")


@pytest.fixture
def py():
    with fumehood.Sandbox(backend="process", max_output_bytes=1 << 20) as sb:
        yield sb.interpreter()


def test_output_streams_and_includes_childrens(py):
    pieces = []
    source = "import os, time; print('é', end=''); time.sleep(.3); os.system('echo child; echo err >&2'); input()"
    cell = py.run(source, on_output=pieces.append)
    assert (cell.stdout, cell.stderr, cell.error.name, pieces[0].text) == ("échild\n", "err\n", "EOFError", "é")
    assert cell.error.traceback.splitlines()[1] == '  File "<cell 2>", line 1, in <module>'


def test_rich_outputs(py):
    source = """
class Shown:
    def __repr__(self): return 'shown'
    def _repr_html_(self): return '<b>x</b>'
    def _repr_png_(self): return b'\\x89PNG', {}
    def _repr_latex_(self): raise NotImplementedError
    def _repr_json_(self): return {'a': 1}
display(1); Shown()"""
    cell = py.run(source)
    assert (cell.text, cell.html, cell.png) == ("shown", "<b>x</b>", b"\x89PNG")
    assert (cell.outputs[0], cell.outputs[1]["application/json"]) == ({"text/plain": "1"}, {"a": 1})
    assert py.run("Shown").outputs == ()


def test_oversized_output_is_truncated_and_the_context_survives(py):
    for source in ("print('x' * 3_000_000)", "'x' * 3_000_000", "for _ in range(99): display('x' * 99_999)"):
        assert py.run(source).truncated
    assert not py.run("raise ValueError('x' * 3_000_000)").ok
    assert py.run("import pickle\nclass A: pass\npickle.loads(pickle.dumps(A)).__module__").text == "'__main__'"


def test_a_context_that_dies_or_ignores_interrupts_says_that_its_state_is_lost(py, monkeypatch):
    monkeypatch.setattr("fumehood.sandbox.interpreter.interpreter._GRACE", 2)
    assert py.run("x = 1; exit(3)").error.name == "SystemExit"
    assert py.run("import os; os._exit(3)").error.name == "ContextLost"
    assert py.run("import signal; x = 1").ok  # The new context's start must not count towards the timeout.
    cell = py.run("signal.signal(2, signal.SIG_IGN)\nwhile True: pass", timeout=0.5)
    assert (cell.timed_out, cell.error.name, py.run("x").error.name) == (True, "ContextLost", "NameError")


def test_an_output_callback_that_raises_interrupts_the_code(py):
    with pytest.raises(ZeroDivisionError):
        py.run("x = 1; print(x)\nwhile True: pass", on_output=lambda _: 1 / 0)
    assert py.run("x", timeout=10).text == "1"


def test_names_and_missing_interpreters():
    with fumehood.Sandbox(backend="process") as sb:
        sb.interpreter(name="a", cwd="/tmp", env={"A": "b"}).run("import os")
        assert sb.interpreter(name="a").run("os.getcwd(), os.environ['A']").text == "('/tmp', 'b')"
        shell = sb.interpreter("shell")
        assert [shell.run(code, timeout=20).stdout for code in ("x=1; break", "continue", "echo $x")] == ["", "", "1\n"]
        with pytest.raises(fumehood.InvalidInput, match="tried node, nodejs"):
            sb.interpreter("js")
        with pytest.raises(fumehood.Unsupported, match="no interpreter for ruby"):
            sb.interpreter("ruby")


@pytest.mark.thorough
@pytest.mark.slow
def test_plots_and_tables(built):
    built("@datascience")
    with fumehood.Sandbox(image="@datascience", memory_mib=512) as sb:
        py = sb.interpreter()
        cell = py.run("import matplotlib.pyplot as plt; plt.plot([1, 2]); plt.show()")
        assert (cell.png[:4], len(cell.outputs), cell.stderr) == (b"\x89PNG", 1, "")
        assert len(py.run("plt.figure()").outputs) == 1
        cell = py.run("import pandas, scipy, sklearn, seaborn; pandas.DataFrame({'answer': [42]})")
        assert ("<td>42</td>" in cell.html, cell.png) == (True, None)
