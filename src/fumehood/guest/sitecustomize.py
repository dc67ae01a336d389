"""Runs as the image's Python starts for `run`, and then removes itself. `python_hooks.py` puts it on `PYTHONPATH`.

It must be valid in any version of Python, and it imports nothing that `site` has not.
"""

import os
import sys

_BUFFER_FD = 4


def _buffer_output():  # type: () -> None
    """Send writes through `buffered_stdout.c`. `sys.stdout` remains the object that Python made."""
    if sys.version_info[:2] < (3, 7) or sys.abiflags or sys.implementation.name != "cpython":
        return
    output, raw = __import__("_fumehood_output"), sys.stdout.buffer
    if type(raw).__name__ == "FileIO":
        output.wrap_write(os.write)
        output.wrap_dup2(os.dup2)
        output.start(raw.write)
        os.register_at_fork(after_in_child=output.stop)
        vars(raw).update(write=output.write, flush=output.flush)


def _set_up(directory):  # type: (str) -> None
    _, has_more, os.environ["PYTHONPATH"] = os.environ["PYTHONPATH"].partition(":")
    if not has_more:
        del os.environ["PYTHONPATH"]
    try:
        # A script that wraps Python may have used the descriptor for something else.
        if os.readlink("/proc/self/fd/" + str(_BUFFER_FD)).startswith("/memfd:"):
            try:
                if os.environ.get("PYTHONUNBUFFERED", directory) == directory:
                    _buffer_output()
            finally:
                os.close(_BUFFER_FD)
    except Exception:
        pass  # For example, a static Python loads no extension. Its output is still unbuffered.
    if "FUMEHOOD_STANDBY" in os.environ:
        __import__("standby_hook").install(directory)


def _main():  # type: () -> None
    directory, modules, finders = os.path.dirname(__file__), set(sys.modules), set(sys.path_importer_cache)
    if os.environ.get("PYTHONPATH", "").partition(":")[0] == directory:  # In a subinterpreter, it no longer is.
        _set_up(directory)
    sys.path.remove(directory)
    for name in set(sys.modules) - modules:
        del sys.modules[name]
    for path in set(sys.path_importer_cache) - finders | {directory}:
        del sys.path_importer_cache[path]


if __name__ == "sitecustomize":
    _main()
    # Import the image's own sitecustomize instead of this one. If there is none, `site` expects the ImportError.
    _this = sys.modules.pop(__name__)  # Python 2 clears a module's names as soon as nothing refers to it.
    __import__(__name__)
