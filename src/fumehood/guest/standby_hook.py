"""Pauses the image's Python at the end of its start-up until a script arrives. `sitecustomize.py` imports this.

The process really is `python3 main.py`, stopped just before it opens that file. Once it is released, CPython itself
runs the script, reports its errors and shuts down. Nothing here imitates any of that.
"""

import marshal
import os
import sys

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
_IS_FOR_TEMPLATE = False


def _call(function: str, *arguments: object, library: int = _PROGRAM) -> int:
    """Call into the C library or the interpreter."""
    words = [_Word(argument) if isinstance(argument, int) else argument for argument in arguments]
    return int(_Function(_ctypes.dlsym(library, function))(*words))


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


class _FixedProcFile:
    """`/proc/self/cmdline` or `environ` where it cannot be moved. It is rewritten in place and padded with NULs."""

    def __init__(self, address: int, size: int) -> None:
        self._memory = _memory_at(address, size)

    def show(self, strings: "list[bytes]") -> None:
        self._memory[:] = b"\0".join(strings).ljust(len(self._memory), b"\0")


def _proc_files() -> "tuple[_ProcFile, _ProcFile] | tuple[_FixedProcFile, _FixedProcFile]":
    """Return `cmdline` and `environ`. Only root in a VM can move them."""
    try:
        return _ProcFile(_ARG_START, _ARG_END), _ProcFile(_ENV_START, _ENV_END)
    except OSError:
        pass
    with open("/proc/self/cmdline", "rb") as cmdline, open("/proc/self/environ", "rb") as environ:
        size, variables = len(cmdline.read()), environ.read()
    first = variables.partition(b"=")[0]
    address = _call("getenv", first) - len(first) - 1  # The variables directly follow the arguments.
    os.environb.update(os.environb)  # This makes the C library copy each variable.
    return _FixedProcFile(address - size, size), _FixedProcFile(address, len(variables))


class _Interpreter:
    """The interpreter's `PyConfig`, which records the file that it is about to run."""

    def __init__(self, script_path: str) -> None:
        self._config = _call("_Py_GetConfig")
        self._run_filename = self._find_field(script_path)
        is_arm = os.uname().machine == "aarch64"
        self._helper = _ctypes.dlopen(os.path.dirname(__file__) + "/_fumehood_output.abi3.so") if is_arm else None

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
        self._set("PyConfig_SetString", self._run_filename, _absolute(script))
        name = _Word(_call("wcsdup", script))
        self._set("PyConfig_SetArgv", 1, _ctypes.addressof(name))

    def _set(self, function: str, *arguments: object) -> None:
        """Call a function that returns a PyStatus. On x86-64, its address is a hidden first argument."""
        if self._helper:
            _call("call_for_status", _ctypes.dlsym(_PROGRAM, function), self._config, *arguments, library=self._helper)
        else:
            _call(function, _call("malloc", 32), self._config, *arguments)


def _absolute(script: str) -> str:
    return os.path.join(os.getcwd(), script)  # CPython does not normalize it.


def _read(size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := os.read(0, size - len(data))):
            if _IS_FOR_TEMPLATE:
                os.unlink(sys.argv[0])  # The agent has stopped this process.
            os._exit(0)
        data += more
    return data


def _wait_for_script(path: str) -> None:
    """Wait for the script. This is a path hook, which CPython calls just before it opens a script."""
    if path != _absolute(sys.argv[0]):
        raise ImportError
    sys.path_hooks.remove(_wait_for_script)  # type: ignore[arg-type]
    __import__("zipimport")  # The next path hook would have imported it.
    interpreter = _Interpreter(path)
    cmdline, environ = _proc_files()
    cmdline.show([os.fsencode(argument) for argument in sys.orig_argv])
    variables = {name: name + b"=" + value for name, value in os.environb.items()}
    environ.show(list(variables.values()))
    if _IS_FOR_TEMPLATE:  # Creating the file and its first block here saves every clone the work.
        script = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        os.write(script, b"\n")

    os.write(1, b"ready")
    argv, env, source = marshal.loads(_read(int.from_bytes(_read(4), "big")))
    is_in_place = _IS_FOR_TEMPLATE and argv[0] == sys.argv[0] and source
    if _IS_FOR_TEMPLATE:
        if is_in_place:
            os.pwrite(script, source, 0)
        else:
            os.unlink(path)
        os.close(script)
    if not is_in_place:
        interpreter.run_instead(argv[0])
        if source is not None:  # Otherwise the script is already there.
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


def install(directory: str) -> None:
    global _IS_FOR_TEMPLATE
    _IS_FOR_TEMPLATE = os.environ.pop("FUMEHOOD_STANDBY") == "template"
    if os.environ["PYTHONUNBUFFERED"] == directory:
        del os.environ["PYTHONUNBUFFERED"]
    sys.path_hooks.insert(0, _wait_for_script)  # type: ignore[arg-type]
