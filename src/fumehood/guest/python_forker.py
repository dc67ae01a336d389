"""Runs in the image's Python, and forks to run a script for each case. `fork_server.py` is the agent's side.

Starting Python takes several times as long as a small case does. This process never runs the script or reads any input,
so every fork starts from the same state. It must be valid in any version of Python, and can fall back on a plain start.
"""

import os
import sys

_CHANNEL = 4
_PR_SET_DUMPABLE, _SIGKILL = 4, 9


def _serve():  # type: () -> None
    """Return only in a fork. The first one has this process's own standard streams."""
    ctypes, gc, socket, struct = map(__import__, ("_ctypes", "gc", "_socket", "_struct"))
    function = type("Function", (ctypes.CFuncPtr,), {"_flags_": ctypes.FUNCFLAG_CDECL})
    prctl = function(ctypes.dlsym(ctypes.dlopen(None), "prctl"))
    if prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0):  # Otherwise a case could change this process.
        raise OSError
    channel = socket.socket(fileno=_CHANNEL)
    gc.freeze()
    fds = []  # type: list[int]
    while True:
        pid = os.fork()
        if pid == 0:
            break
        try:
            for fd in fds:
                os.close(fd)
            for fd in () if fds else range(3):
                os.dup2(_CHANNEL, fd)  # Their numbers must stay in use.
            _, status, usage = os.wait4(pid, 0)
            _kill_the_rest()
            figures = usage.ru_utime + usage.ru_stime, usage.ru_maxrss << 10
            channel.send(struct.pack("idq", status, *figures))
            fds = list(struct.unpack("3i", channel.recvmsg(1, socket.CMSG_SPACE(12))[1][0][2]))
        except BaseException:
            os._exit(1)
    for number, fd in enumerate(fds):
        os.dup2(fd, number)
        os.close(fd)
    channel.close()
    os.setsid()
    prctl(_PR_SET_DUMPABLE, 1, 0, 0, 0)


def _kill_the_rest():  # type: () -> None
    try:  # noqa: SIM105
        os.kill(-1, _SIGKILL)
    except OSError:
        pass


def _become(script):  # type: (str) -> tuple[bytes, dict[str, object]]
    """Make the interpreter look as it does for `python SCRIPT`, and return the source and its namespace."""
    del sys.argv[0]
    if not getattr(sys.flags, "safe_path", False):
        sys.path[0] = os.path.dirname(script)
    main = sys.modules["__main__"] = type(sys)("__main__")
    loader = type(__loader__)("__main__", script)  # type: ignore[name-defined]
    vars(main).update(__file__=script, __cached__=None, __loader__=loader, __builtins__=__builtins__)
    with open(script, "rb") as file:
        return file.read(), vars(main)


if __name__ == "__main__":
    _this, _pid = sys.modules["__main__"], os.getpid()  # The first keeps this module's names alive.
    try:
        _serve()
    except Exception:
        if os.getpid() != _pid:
            raise
        os.closerange(_CHANNEL, _CHANNEL + 1)
        os.execv(sys.executable, [sys.executable] + sys.argv[1:])  # noqa: RUF005
    _source, _namespace = _become(sys.argv[1])
    try:
        exec(compile(_source, sys.argv[0], "exec", dont_inherit=True), _namespace)
    except SystemExit:
        raise
    except BaseException as _error:
        _traceback = _error.__traceback__ and _error.__traceback__.tb_next  # Leave out this frame.
        sys.excepthook(type(_error), _error.with_traceback(_traceback), _traceback)
        sys.exit(1)
