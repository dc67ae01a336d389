"""Holds the image's Python at the end of its start-up until a script arrives, then leaves no trace.

The process really is `python3 main.py`. `site` imports this module before the interpreter opens that file,
so when the import returns, CPython itself runs the script, reports its errors and shuts down. Nothing
here imitates any of that.
"""

import marshal
import os
import sys

_MODULES = set(sys.modules)
_FINDERS = set(sys.path_importer_cache)

import ctypes  # noqa: E402  (after the lists above, so that it can be forgotten)

_PR_SET_MM = 35
_ARG_START, _ARG_END, _ENV_START, _ENV_END = 8, 9, 10, 11
_MAX_STRINGS = 2 << 20
_CONFIG_WORDS = 64

_libc = ctypes.CDLL(None)


class _ProcFile:
    """`/proc/self/cmdline` or `environ`, moved to memory that can be rewritten."""

    def __init__(self, start_option: int, end_option: int) -> None:
        _libc.calloc.restype = ctypes.c_void_p
        self._address = _libc.calloc(_MAX_STRINGS, 1)
        self._memory = memoryview((ctypes.c_char * _MAX_STRINGS).from_address(self._address)).cast("B")
        self._end_option = end_option
        self._size = 0
        self._point(start_option, self._address)

    def _point(self, option: int, address: int) -> None:
        zero = ctypes.c_ulong(0)
        if _libc.prctl(_PR_SET_MM, ctypes.c_ulong(option), ctypes.c_ulong(address), zero, zero):
            raise OSError("prctl(PR_SET_MM) failed")

    def show(self, strings: "list[bytes]") -> None:
        data = b"\0".join(strings) + b"\0"
        self._memory[: len(data)] = data
        if len(data) != self._size:
            self._size = len(data)
            self._point(self._end_option, self._address + self._size)


class _Interpreter:
    """The interpreter's own record of which file it is about to run."""

    def __init__(self) -> None:
        self._api = ctypes.pythonapi
        self._api._Py_GetConfig.restype = ctypes.c_void_p
        self._config = ctypes.c_void_p(self._api._Py_GetConfig())
        self._run_filename = ctypes.c_void_p(self._find_field(os.path.abspath(sys.argv[0])))

    def _find_field(self, value: str) -> int:
        """PyConfig's layout changes with each release, so find the field by what it points to."""
        wanted = (value + "\0").encode("utf-32-le")
        start = self._config.value or 0
        with open("/proc/self/mem", "rb", buffering=0) as memory:
            for field in range(start, start + 8 * _CONFIG_WORDS, 8):
                try:
                    if os.pread(memory.fileno(), len(wanted), ctypes.c_int64.from_address(field).value) == wanted:
                        return field
                except OSError:
                    continue  # Not a pointer.
        raise LookupError("PyConfig has no run_filename")

    def run_instead(self, script: str) -> None:
        status = ctypes.create_string_buffer(32)  # Each returns a PyStatus, through a hidden first argument.
        self._api.PyConfig_SetString(status, self._config, self._run_filename, os.path.abspath(script))
        argv = (ctypes.c_wchar_p * 1)(script)
        self._api.PyConfig_SetArgv(status, self._config, ctypes.c_ssize_t(1), argv)


def _cover_tracks() -> None:
    directory = os.environ.pop("PYTHONPATH")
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


def _import_namesake() -> bool:
    """Import the image's own `sitecustomize`, which this one hid."""
    this = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError:
        sys.modules[__name__] = this
        return False
    return True


def _read(size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := os.read(0, size - len(data))):
            os.unlink(sys.argv[0])  # The agent has no use for this process.
            os._exit(0)
        data += more
    return data


def _wait_for_script() -> None:
    interpreter = _Interpreter()
    cmdline, environ = _ProcFile(_ARG_START, _ARG_END), _ProcFile(_ENV_START, _ENV_END)
    cmdline.show([os.fsencode(argument) for argument in sys.orig_argv])
    variables = {name: name + b"=" + value for name, value in os.environb.items()}
    environ.show(list(variables.values()))
    # All that can be done now is done once, not in every clone: making the file and its first block, and
    # finding out that it is no zip archive.
    script = os.open(sys.argv[0], os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
    os.write(script, b"\n")
    path = os.path.abspath(sys.argv[0])
    sys.path_importer_cache[path] = None

    os.write(1, b"ready")
    argv, env, source = marshal.loads(_read(int.from_bytes(_read(4), "big")))
    if source:
        os.pwrite(script, source, 0)
    os.close(script)
    if argv[0] != sys.argv[0] or not source:
        os.unlink(path)
        del sys.path_importer_cache[path]
        interpreter.run_instead(argv[0])
        if source is not None:  # Otherwise it came as an input file.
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
    _cover_tracks()
    _has_namesake = _import_namesake()
    _wait_for_script()
    if not _has_namesake:
        raise ImportError(name=__name__)  # `site` takes this to mean that there is no such module.
