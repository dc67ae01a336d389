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
        output.start(raw.write)
        os.register_at_fork(after_in_child=output.stop)
        vars(raw).update(write=output.write, flush=output.flush)


def _main():  # type: () -> None
    modules, finders = set(sys.modules), set(sys.path_importer_cache)
    try:  # noqa: SIM105
        _buffer_output()
    except Exception:
        pass  # For example, a static Python loads no extension. Its output is still unbuffered.
    directory, has_more, os.environ["PYTHONPATH"] = os.environ["PYTHONPATH"].partition(":")
    if not has_more:
        del os.environ["PYTHONPATH"]
    os.close(_BUFFER_FD)
    if "FUMEHOOD_STANDBY" in os.environ:
        __import__("standby_hook").install(directory)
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
