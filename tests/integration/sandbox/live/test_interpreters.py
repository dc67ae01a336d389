import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from tests.helpers import interpreters, matrix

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
    "typescript": (
        "import { EOL } from 'os'\nenum N { Two = 2 }\nconst x: N = N.Two",
        "process.stdout.write(x + EOL); await (x as number) * 21",
        "(null as any).f",
        "for (;;);",
        "await new Promise<void>(() => {})",
    ),
    "r": ("x <- 2", "cat(x, '\\n', sep = ''); x * 21", "stop('no')", "repeat {}", "Sys.sleep(99); x <- 9"),
    "java": ("int x = 2;", "System.out.println(x); x * 21", "1 / 0", "while (true) {}", "Thread.sleep(99000); x = 9"),
    "shell": ("declare x=2", "echo $x", "(exit 3)", "while :; do :; done", "sleep 99; x=9"),
}
BEGIN = {"python": "print(1)", "javascript": "console.log(1);", "typescript": "console.log(1);", "shell": "echo 1"}
BEGIN |= {"r": "print(1)", "java": "System.out.println(1);"}
ERRORS = {"python": "ZeroDivisionError", "javascript": "TypeError", "shell": "ExitStatus"}
ERRORS |= {"typescript": "TypeError", "r": "simpleError", "java": "ArithmeticException"}
IMAGES = {"javascript": "@node", "typescript": "@node", "r": "@e2b-interpreter", "java": "@java"}
VALUES = {"shell": None, "r": "[1] 42"}
THOROUGH = ("r", "java")


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@pytest.mark.slow
@except_firecracker
@pytest.mark.parametrize(
    "language", [pytest.param(each, marks=[pytest.mark.thorough] * (each in THOROUGH)) for each in CODE]
)
def test_state_outlasts_errors_timeouts_and_interrupts(backend_options, built, language):
    built(image := IMAGES.get(language, "@python"))
    assign, show, fail, spin, sleep = CODE[language]
    with fumehood.Sandbox(image=image, memory_mib=1024, **backend_options) as sb:
        files = sb.exec("ls -A").stdout
        context, other = sb.interpreter(language), sb.interpreter(language)
        assert context.run(assign) == fumehood.Cell()
        assert context.run(fail).error.name == ERRORS[language]
        assert context.run("(").error is not None
        assert context.run(spin, timeout=1).timed_out
        with ThreadPoolExecutor(1) as threads:
            has_begun = threading.Event()
            code = f"{BEGIN[language]}\n{sleep}"
            sleeping = threads.submit(context.run, code, on_output=lambda _: has_begun.set())
            assert has_begun.wait(60)  # An interrupt that comes before the cell does nothing.
            time.sleep(2)
            context.interrupt()
            assert (sleeping.result(30).ok, sleeping.result().timed_out) == (False, False)
        cell = context.run(show)
        assert (cell.stdout, cell.text, cell.ok) == ("2\n", VALUES.get(language, "42"), True)
        assert other.run(show).stdout != "2\n"
        assert (sb.processes(), sb.exec("ls -A").stdout) == ([], files)


@pytest.fixture
def py():
    with fumehood.Sandbox(backend="process", max_output_bytes=1 << 20) as sb:
        yield sb.interpreter()


def test_output_streams_and_includes_childrens():
    def on_output(piece):
        pieces.append(piece)
        sb.files.write("seen", "")

    pieces, child = [], "until test -e seen; do sleep 0.05; done; echo child; echo err >&2"
    source = f"import os; print('é', end=''); os.system({child!r}); input()"
    with fumehood.Sandbox(backend="process") as sb:
        cell = sb.interpreter().run(source, on_output=on_output)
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
    bundled = py.run("Shown._repr_mimebundle_ = lambda _: {'text/plain': None, 'x/y': {True: 1}}; Shown()")
    assert (bundled.text, bundled.outputs[0]["x/y"]) == ("shown", {"true": 1})


def test_oversized_output_is_truncated_and_the_context_survives(py):
    for source in ("print('x' * 3_000_000)", "'x' * 3_000_000", "for _ in range(99): display('x' * 99_999)"):
        assert py.run(source).truncated
    assert not py.run("raise ValueError('x' * 3_000_000)").ok
    assert py.run("import pickle\nclass A: pass\npickle.loads(pickle.dumps(A)).__module__").text == "'__main__'"


def test_a_context_that_dies_or_ignores_interrupts_says_that_its_state_is_lost(py, monkeypatch):
    monkeypatch.setattr("fumehood.sandbox.interpreter.interpreter._GRACE", 4)  # The kill has this long too.
    assert py.run("x = 1; exit(3)").error.name == "SystemExit"
    assert py.run("import os; os._exit(3)").error.name == "ContextLost"
    assert py.run("import signal; x = 1; signal.signal(2, signal.SIG_IGN)").ok
    cell = py.run("while True: pass", timeout=0.5)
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
        with pytest.raises(fumehood.InvalidInput, match="Rscript is not installed"):
            sb.interpreter("R")
        with pytest.raises(fumehood.Unsupported, match="no interpreter for ruby"):
            sb.interpreter("ruby")


def test_results_and_both_streams_arrive_in_order_while_the_cell_runs(py):
    events = []

    def on_result(result):
        events.append(result["text/plain"])
        if result["text/plain"] == "'last'":
            py.interrupt()

    # The kernel gives up on the order if a pipe is not read soon, and a busy host can take longer than that.
    assert py.run("from _fumehood_kernel import channel; channel._MAX_DRAIN_SECONDS *= 300").ok
    source = """import sys, time
for n in range(30):
    sys.stdout.write(f'o{n}'); sys.stderr.write(f'e{n}'); display(n)
display('last'); time.sleep(99)"""
    cell = py.run(source, on_output=lambda piece: events.append(piece.text), on_result=on_result)
    assert events == [*(f"{start}{n}" for n in range(30) for start in ("o", "e", "")), "'last'"]
    assert cell.error.name == "KeyboardInterrupt"


def test_keeping_the_streams_in_order_does_not_disturb_a_cells_mocks(py):
    source = """import sys; from unittest.mock import patch
with patch.object(sys.stdout, 'write') as write:
    print('a', file=sys.stderr); print('b')
with patch('time.monotonic') as clock, patch('os.stat') as stat:
    print('c'); print('d', file=sys.stderr); import colorsys
write.call_count, clock.call_count, stat.call_count"""
    cell = py.run(source, on_output=lambda _: None)
    assert (cell.text, cell.stdout, cell.stderr) == ("(2, 0, 0)", "c\n", "a\nd\n")
    assert py.run("'write' in {**vars(sys.stdout), **vars(sys.stderr)}").text == "False"  # Nobody is listening.


def test_the_kernel_stays_out_of_a_cells_modules_and_errors(py):
    source = "open('pandas.py', 'w').write('def DataFrame(): pass'); import pandas; 1"
    assert py.run(source) == fumehood.Cell(text="1")
    assert py.run("import asyncio, pickle; pickle.dumps(asyncio.__spec__)").ok
    failed = py.run("class A: __repr__ = None\ntry: display(A())\nexcept TypeError: 1 / 0")
    assert ("TypeError" in failed.error.traceback, "fumehood" in failed.error.traceback) == (True, False)


def test_a_background_server_does_not_take_the_interrupt_from_later_cells(py):
    source = """import asyncio, signal
async def serve():
    signal.signal(signal.SIGINT, lambda *_: None); await asyncio.Event().wait()
task = asyncio.create_task(serve()); await asyncio.sleep(0)"""
    assert py.run(source).ok
    assert py.run("signal.raise_signal(signal.SIGINT)").error.name == "KeyboardInterrupt"


def test_await_works_after_a_thread_has_taken_the_loop(py):
    source = """import asyncio, threading
loop = asyncio.get_event_loop()
threading.Thread(target=loop.run_forever, daemon=True).start()
asyncio.run_coroutine_threadsafe(asyncio.sleep(0, 1), loop).result()"""
    assert [py.run(each).text for each in (source, "await asyncio.sleep(0, 2)")] == ["1", "2"]


def test_a_package_that_one_cell_installs_can_be_imported_by_the_next():
    """An editable install leaves a `.pth` file, which Python reads only as it starts."""
    with fumehood.Sandbox(backend="process") as sb:
        sb.files.write("/opt/source/editable.py", "name = 'editable'")
        py = sb.interpreter()
        assert py.run("import editable").error.name == "ModuleNotFoundError"
        assert py.run("import os, site; assert not os.path.exists(site.USER_SITE); os.makedirs(site.USER_SITE)").ok
        py.run("!echo 'name = 1' >{site.USER_SITE}/of_user.py; echo /opt/source >{site.USER_SITE}/new.pth")
        assert py.run("import editable, of_user; editable.name, of_user.name").text == "('editable', 1)"


def test_background_tasks_run_between_cells():
    source = """import asyncio
async def greet(reader, writer):
    writer.write(b'HTTP/1.0 200 OK\\r\\n\\r\\nhello'); await reader.read(999); writer.close()
async def spin():
    while True: pass
assert asyncio.run(asyncio.sleep(0, 1)) == 1
task = asyncio.create_task(asyncio.start_server(greet, '127.0.0.1', 8000))"""
    with fumehood.Sandbox(backend="process") as sb:
        py = sb.interpreter()
        assert py.run(source).error is None
        assert sb.exec("curl -s --retry 9 --retry-connrefused 127.0.0.1:8000", timeout=60).stdout == "hello"
        assert py.run("(await task).is_serving()").text == "True"
        py.run("asyncio.get_event_loop().call_soon(lambda: open('spins', 'w').close()); asyncio.create_task(spin())")
        assert sb.exec("until [ -e spins ]; do sleep 0.05; done", timeout=60).ok
        assert py.run("1", timeout=0.5).timed_out
        assert py.run("task.done()", timeout=60).text == "True"


def test_notebook_syntax_without_ipython(py):
    interpreters.check_notebook_syntax(py)
    assert "%who needs IPython" in py.run("%who").error.value


def test_javascript_imports_modules(built):
    built("@node")
    with fumehood.Sandbox(image="@node", backend="process") as sb:
        sb.files.write("own.mjs", "export default 1; export const two = 2")
        js = sb.interpreter("js")
        source = "import one, {\n two as second } from './own.mjs'\nimport * as os from 'os';\nexport const n = 3"
        assert js.run(source).error is None
        assert js.run("[one, second, n, os.EOL, (await import('path')).sep]").text == "[ 1, 2, 3, '\\n', '/' ]"
        assert js.run("`\nimport a from 'b'; import(c)`.length").text == "29"
        source = "import {sep, // why\n} from 'path'; import fs from 'fs'; `\nimport a from 'b'\nexport let c`.length"
        assert js.run(source).text == "31"
        assert js.run("const fs = require('fs'); ({ import(x) { return x } }).import(sep)").text == "'/'"
