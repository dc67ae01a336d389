"""The standby Python that is already running in a template, compared with `python3 script.py` in the same image."""

import json

import pytest

import fumehood
from tests.helpers import matrix

pytestmark = [matrix.on("commands", "templates", firecracker=False), pytest.mark.usefixtures("default_backend")]

PROBE = """
import sys
modules = sorted(sys.modules)
names = {name: repr(value) for name, value in globals().items() if name not in ("modules", "__loader__")}
import gc, inspect, json, os, resource, signal, site, threading
host = os.uname().nodename

def proc(name):
    return open(f"/proc/self/{name}").read().replace(host, "HOST")

print(json.dumps({
    "modules": modules, "names": names, "loader": [type(__loader__).__name__, vars(__loader__)],
    "argv": sys.argv, "orig_argv": sys.orig_argv, "cmdline": proc("cmdline"), "comm": proc("comm"),
    "path": sys.path, "finders": sorted(filter(os.path.isdir, sys.path_importer_cache)), "hooks": len(sys.meta_path),
    "flags": repr(sys.flags), "executable": sys.executable, "user_site": site.USER_SITE,
    "env": {name: value.replace(host, "HOST") for name, value in os.environ.items()},
    "environ": sorted(proc("environ").rstrip("\\0").split("\\0")),
    "stack": [frame.filename for frame in inspect.stack()],
    "ids": [os.getuid(), os.getgid(), os.getgroups(), os.getppid(), os.getsid(0) == os.getpid(), os.nice(0)],
    "cwd": os.getcwd(), "files": sorted(os.listdir()), "dev": sorted(os.listdir("/dev")), "umask": os.umask(0),
    "mode": os.stat(__file__).st_mode, "source": open(__file__).read()[:12], "fds": os.listdir("/proc/self/fd"),
    "signals": [line for line in proc("status").splitlines() if line.startswith(("SigB", "SigI", "SigC", "Cap"))],
    "threads": threading.active_count(), "gc": [gc.isenabled(), gc.get_freeze_count()],
    "limits": proc("limits"), "stdin": sys.stdin.read(), "encoding": [sys.stdout.encoding, sys.stdout.errors],
    "blocking": [os.get_blocking(fd) for fd in range(3)],
}))
"""

SCRIPTS = {
    "traceback": "def f():\n    return 1 / 0\nf()\n",
    "syntax error": "x = (1,\nprint 'x'\n",
    "exit with text": "raise SystemExit('‹nö›')",
    "exit with a number": "import sys; sys.exit(300)",
    "keyboard interrupt": "raise KeyboardInterrupt",
    "warning": "import warnings; warnings.warn('w', stacklevel=2); '\\d'",
    "atexit and threads": (
        "import atexit, threading, time\natexit.register(print, 'last')\n"
        "def late(): threading.main_thread().join(); time.sleep(.3); print('thread')\n"
        "threading.Thread(target=late).start()\nprint('main')\n"
    ),
    "finalizers": "class A:\n def __del__(_): print('gone')\na = A(); f = open('/dev/stderr', 'w'); f.write('kept')",
    "spawn": (
        "import multiprocessing as m\ndef square(x): return x * x\nif __name__ == '__main__':\n"
        "    with m.get_context('spawn').Pool(1) as pool: print(pool.map(square, [2, 3]))\n"
    ),
    "recursion": "def f(n):\n    try: return f(n + 1)\n    except RecursionError: return n\nprint(f(0))",
    "ctypes": "import ctypes; print(ctypes.CDLL(None).abs(-3))",
    "subinterpreter": "import _interpreters as i; i.run_string(i.create(), 'import sys; print(sys.path, flush=True)')",
    "empty": "",
}


def run_plain_python(name, source, args=(), **options):
    return fumehood.exec(["python3", name, *args], files={name: source}, **options)


def used_standby(code="", **options):
    """Return whether the standby Python ran the code. Only it has a library loaded that it has not imported."""
    probe = "print('_ctypes' in open('/proc/self/maps').read())"
    if isinstance(code, str):
        code += probe
    else:
        code.write_text(probe)
    return {"True\n": True, "False\n": False}[fumehood.run(code, **options).check().stdout]


@pytest.mark.thorough_on("qemu")
@pytest.mark.parametrize("name", ["main.py", "my jöb.py"])
@pytest.mark.parametrize(
    "options", [{}, {"args": ["-x", "", "é"], "env": {"A": "b=c"}, "stdin": "in"}], ids=["bare", "given"]
)
def test_a_script_sees_the_same_state_as_in_a_new_python(backend_options, tmp_path, name, options):
    script = tmp_path / name
    if not matrix.is_vm(backend_options) and (
        options or name != "main.py"
    ):  # gVisor could not show the new arguments in /proc.
        assert not used_standby(script, **options)
        return
    assert used_standby(script, **options)
    script.write_text(PROBE)
    standby, plain = fumehood.run(script, **options), run_plain_python(name, PROBE, **options)
    assert json.loads(standby.check().stdout) == json.loads(plain.check().stdout)


@pytest.mark.thorough_on("qemu")
@pytest.mark.parametrize("source", SCRIPTS.values(), ids=SCRIPTS)
def test_a_script_exits_as_it_would_in_a_new_python(source):
    standby, plain = fumehood.run(source), run_plain_python("main.py", source)
    for field in ("stdout", "stderr", "exit_code", "signal"):
        assert getattr(standby, field) == getattr(plain, field)


def test_a_traceback_has_its_source_lines():
    result = fumehood.run(SCRIPTS["traceback"])
    assert result.stderr.splitlines()[:3] == [
        "Traceback (most recent call last):",
        '  File "/workspace/main.py", line 3, in <module>',
        "    f()",
    ]


@pytest.mark.thorough_on("qemu")
@pytest.mark.parametrize(
    ("options", "check"),
    [
        ({"env": {"PYTHONOPTIMIZE": "1"}}, "not __debug__"),
        ({"env": {"TZ": "Asia/Tokyo"}}, "time.timezone == -9 * 3600"),
        ({"env": {"HOME": "/tmp"}}, "site.USER_BASE == '/tmp/.local'"),
        ({"user": "nobody"}, "os.getuid() == 65534 and os.access('.', os.W_OK)"),
        ({"cwd": "/tmp/job"}, "sys.path[0] == '/tmp/job' and os.listdir('/workspace') == []"),
        ({"files": {"/usr/lib/python3/dist-packages/a.pth": "import sys; sys.marked = 1"}}, "sys.marked"),
    ],
)
def test_options_that_affect_startup_get_a_new_python(options, check):
    assert not used_standby(f"import os, site, sys, time\nif not ({check}): sys.exit(1)\n", **options)


def test_a_new_python_loses_no_output_to_a_kill():
    result = fumehood.run("import os; print('kept', end=''); os.kill(os.getpid(), 9)", env={"PYTHONHASHSEED": "1"})
    assert (result.stdout, result.signal) == ("kept", 9)


def test_the_standby_python_imports_an_input_file():
    assert used_standby("import helper\n", files={"helper.py": "pass"})


@pytest.mark.thorough_on("qemu")
def test_a_large_script_runs_from_source_and_from_a_file(tmp_path):
    source = f"x = {'a' * 300_000!r}\nprint(len(x), __file__)"
    (tmp_path / "big.py").write_text(source)
    assert fumehood.run(source).stdout == "300000 /workspace/main.py\n"
    assert fumehood.run(tmp_path / "big.py").stdout == "300000 /workspace/big.py\n"


@pytest.mark.thorough_on("qemu")
def test_a_command_sees_no_trace_of_the_standby_python():
    result = fumehood.exec("ls -A /workspace; ps -eo comm=")
    assert result.stdout.split() == ["busybox", "sh", "ps"]
    assert fumehood.exec("cat main.py", files={"main.py": "mine"}).stdout == "mine"
