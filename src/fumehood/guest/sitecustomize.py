"""Pauses the image's Python at the end of its start-up until a script arrives, and then removes itself.

The process really is `python3 main.py`, stopped just before it opens that file. Once it is released, CPython itself
runs the script, reports its errors and shuts down. Nothing here imitates any of that.
"""

import marshal
import os
import sys

_MODULES = set(sys.modules)
_FINDERS = set(sys.path_importer_cache)

# Avoid `ctypes`, whose two thousand objects every run would have to collect at exit.
_ctypes = __import__("_ctypes")
_Word = type("Word", (_ctypes._SimpleCData,), {"_type_": "L"})
_Byte = type("Byte", (_ctypes._SimpleCData,), {"_type_": "B"})
_Function = type("Function", (_ctypes.CFuncPtr,), {"_flags_": _ctypes.FUNCFLAG_PYTHONAPI, "_restype_": _Word})
_PROGRAM = _ctypes.dlopen(None)

_PR_SET_MM = 35
_ARG_START, _ARG_END, _ENV_START, _ENV_END = 8, 9, 10, 11
_MAX_STRINGS = 2 << 20
_CONFIG_WORDS = 64


def _call(function: str, *arguments: object) -> int:
    """Call into the C library or the interpreter."""
    words = [_Word(argument) if isinstance(argument, int) else argument for argument in arguments]
    return int(_Function(_ctypes.dlsym(_PROGRAM, function))(*words))


def _memory_at(address: int, size: int) -> memoryview:
    return memoryview((_Byte * size).from_address(address)).cast("B")  # type: ignore[operator, attr-defined]


class _ProcFile:
    """`/proc/self/cmdline` or `environ`, moved to memory that can be rewritten."""

    def __init__(self, start_option: int, end_option: int) -> None:
        self._address = _call("calloc", _MAX_STRINGS, 1)
        self._memory = _memory_at(self._address, _MAX_STRINGS)
        self._end_option = end_option
        self._size = 0
        self._point(start_option, self._address)

    def _point(self, option: int, address: int) -> None:
        if _call("prctl", _PR_SET_MM, option, address, 0, 0):
            raise OSError("prctl(PR_SET_MM) failed")

    def show(self, strings: "list[bytes]") -> None:
        data = b"\0".join(strings) + b"\0"
        self._memory[: len(data)] = data
        if len(data) != self._size:
            self._size = len(data)
            self._point(self._end_option, self._address + self._size)


class _FixedEnviron:
    """`/proc/self/environ` under gVisor, which cannot move it. It is rewritten in place and padded with NULs."""

    def __init__(self) -> None:
        with open("/proc/self/environ", "rb") as file:
            original = file.read()
        first = original.partition(b"=")[0]
        self._memory = _memory_at(_call("getenv", first) - len(first) - 1, len(original))
        os.environb.update(os.environb)  # This makes the C library copy each variable.

    def show(self, strings: "list[bytes]") -> None:
        self._memory[:] = b"\0".join(strings).ljust(len(self._memory), b"\0")


class _Interpreter:
    """The interpreter's `PyConfig`, which records the file that it is about to run."""

    def __init__(self, script_path: str) -> None:
        self._config = _call("_Py_GetConfig")
        self._run_filename = self._find_field(script_path)

    def _find_field(self, value: str) -> int:
        """PyConfig's layout changes with each release, so find the field by what it points to."""
        wanted = (value + "\0").encode("utf-32")[4:]
        with open("/proc/self/mem", "rb", buffering=0) as memory:
            for field in range(self._config, self._config + 8 * _CONFIG_WORDS, 8):
                pointer = int.from_bytes(os.pread(memory.fileno(), 8, field), "little", signed=True)
                try:
                    if os.pread(memory.fileno(), len(wanted), pointer) == wanted:
                        return field
                except OSError:
                    continue  # Not a pointer.
        raise LookupError("PyConfig has no run_filename")

    def run_instead(self, script: str) -> None:
        status = _call("malloc", 32)  # Each of these returns a PyStatus, through a hidden first argument.
        _call("PyConfig_SetString", status, self._config, self._run_filename, os.path.abspath(script))
        name = _Word(_call("wcsdup", script))
        _call("PyConfig_SetArgv", status, self._config, 1, _ctypes.addressof(name))


def _remove_hook() -> None:
    directory, has_more, os.environ["PYTHONPATH"] = os.environ["PYTHONPATH"].partition(":")
    if not has_more:
        del os.environ["PYTHONPATH"]
    if os.environ["PYTHONUNBUFFERED"] == directory:
        del os.environ["PYTHONUNBUFFERED"]
    sys.path.remove(directory)
    for parent, _, names in os.walk(directory, topdown=False):
        for name in names:
            os.unlink(os.path.join(parent, name))
        os.rmdir(parent)
    for name in set(sys.modules) - _MODULES:
        del sys.modules[name]
    for path in {directory, *(set(sys.path_importer_cache) - _FINDERS)}:
        del sys.path_importer_cache[path]


def _read(size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := os.read(0, size - len(data))):
            os.unlink(sys.argv[0])  # The agent has stopped this process.
            os._exit(0)
        data += more
    return data


def _wait_for_script(path: str) -> None:
    """Wait for the script. This is a path hook, which CPython calls just before it opens a script."""
    if path != os.path.abspath(sys.argv[0]):
        raise ImportError
    sys.path_hooks.remove(_wait_for_script)  # type: ignore[arg-type]
    __import__("zipimport")  # The next path hook would have imported it.
    interpreter = _Interpreter(path)
    environ: _ProcFile | _FixedEnviron
    try:
        cmdline, environ = _ProcFile(_ARG_START, _ARG_END), _ProcFile(_ENV_START, _ENV_END)
        cmdline.show([os.fsencode(argument) for argument in sys.orig_argv])
    except OSError:  # Under gVisor the agent changes only HOSTNAME.
        environ = _FixedEnviron()
    variables = {name: name + b"=" + value for name, value in os.environb.items()}
    environ.show(list(variables.values()))
    # Creating the file and its first block here saves every clone the work.
    script = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
    os.write(script, b"\n")

    os.write(1, b"ready")
    argv, env, source = marshal.loads(_read(int.from_bytes(_read(4), "big")))
    if source:
        os.pwrite(script, source, 0)
    os.close(script)
    if argv[0] != sys.argv[0] or not source:
        os.unlink(path)
        interpreter.run_instead(argv[0])
        if source is not None:  # Otherwise the script arrived as an input file.
            with open(argv[0], "wb") as file:
                file.write(source)
    if argv != sys.argv:
        sys.argv[:] = sys.orig_argv[1:] = argv
        cmdline.show([os.fsencode(argument) for argument in sys.orig_argv])
    for name, value in env:
        os.environb[name] = value
        variables[name] = name + b"=" + value
    environ.show(list(variables.values()))
    if "random" in sys.modules:  # A .pth file imported it, so every clone has the same seed.
        sys.modules["random"].seed()


if __name__ == "sitecustomize":
    _remove_hook()
    sys.path_hooks.insert(0, _wait_for_script)  # type: ignore[arg-type]
    # Import the image's own sitecustomize instead of this one. If there is none, `site` expects the ImportError.
    del sys.modules[__name__]
    __import__(__name__)
