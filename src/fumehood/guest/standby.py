"""A Python interpreter that is started before its script is known. `standby_hook.py` runs inside it."""

import marshal
import os
import select

from fumehood.guest import command, python_hooks
from fumehood.guest.exits import Exits
from fumehood.guest.reporting import log
from fumehood.guest.workload import Workload
from fumehood.wire.frames import Message

_OLDEST_MARSHAL = 2
_EXIT_TIMEOUT = 10
_MAX_HOSTNAME = 32  # A name this long fits in the space that the hook's variables occupied.
_READY = b"ready"

# Python or the C library has already read these variables when the interpreter starts to wait.
_READ_AT_START = ("PYTHON", "LD_", "LC_", "MALLOC_", "MIMALLOC_", "GLIBC_", "GCONV_", "LANG", "LOCPATH")
_READ_AT_START_EXACTLY = ("HOME", "PATH", "TZ", "TZDIR")


class Standby:
    """A template's standby creates its script's file ahead, which saves each clone the work. Others leave no trace."""

    def __init__(self, workload: Workload, exits: Exits, request: Message) -> None:
        self.request, self._exits = request, exits
        self.is_for_template = request["op"] == "standby"
        self._is_adaptable = self.is_for_template and workload.standby_is_adaptable
        variables = {"FUMEHOOD_STANDBY": "template" if self.is_for_template else "sandbox"}
        if "PYTHONUNBUFFERED" not in request["env"]:
            variables["PYTHONUNBUFFERED"] = python_hooks.DIRECTORY  # This value tells the hook to remove it.
        hooked = python_hooks.with_hooks(request, **variables)
        hooked |= {"interpreters": [each[:1] for each in request["interpreters"]], "script": None}
        self.child = command.start(workload, exits, hooked, is_buffered=True)
        self._output = b""

    def is_ready(self, *, wait: bool = False) -> bool:
        """Return whether the interpreter is waiting for its script. With `wait`, False means that it has failed."""
        if not self._output and _is_readable(self.child.stdout, None if wait else 0):
            self._output = os.read(self.child.stdout, 4096)
        return self._output == _READY and self.child.status is None

    @property
    def has_failed(self) -> bool:
        return not self.is_ready() and self._output != _READY and (bool(self._output) or self.child.status is not None)

    def can_run(self, request: Message) -> bool:
        """Return whether this interpreter is in the state that a new one would be in for `request`."""
        if not request.get("standby" if self.is_for_template else "prestart") or not self.is_ready():
            return False
        if any(request[key] != self.request[key] for key in ("user", "cwd")):
            return False
        if not self.request["env"].keys() <= request["env"].keys():
            return False
        changes = self._env_changes(request)
        if self._is_adaptable:
            return not any(name.startswith(_READ_AT_START) or name in _READ_AT_START_EXACTLY for name in changes)
        fits = changes.keys() <= {"HOSTNAME"} and len(os.fsencode(changes.get("HOSTNAME", ""))) <= _MAX_HOSTNAME
        return fits and _size(request["argv"]) == _size(self.request["argv"])

    def _env_changes(self, request: Message) -> dict[str, str]:
        return {name: value for name, value in request["env"].items() if self.request["env"].get(name) != value}

    def release(self, request: Message) -> bool:
        """Send the request on standard input, ahead of the user's data. Return False if the interpreter has died."""
        script = request.get("script")
        source = script["content"].encode("latin-1") if script and self.is_for_template else None
        env = [(os.fsencode(name), os.fsencode(value)) for name, value in self._env_changes(request).items()]
        message = marshal.dumps((request["argv"], env, source), _OLDEST_MARSHAL)
        os.set_blocking(self.child.stdin, True)
        try:
            os.write(self.child.stdin, len(message).to_bytes(4) + message)
        except BrokenPipeError:
            return False
        os.set_blocking(self.child.stdin, False)
        return True

    def stop(self) -> None:
        """Stop the interpreter. Closing its input makes a template's remove its file and exit."""
        os.close(self.child.stdin)
        cleans_up = self.is_for_template and self.is_ready()
        if not cleans_up or not self._exits.wait(self.child.pid, _EXIT_TIMEOUT):
            self.child.kill()
            self._exits.wait(self.child.pid, _EXIT_TIMEOUT)
            if _is_readable(self.child.stderr, 0) and (reason := os.read(self.child.stderr, 4096)):
                log(f"Python did not wait for a script: {reason.decode(errors='replace')}")
        self.child.reap()
        for fd in (self.child.stdout, self.child.stderr):
            os.close(fd)


def _is_readable(fd: int, timeout: int | None) -> bool:
    (poller := select.poll()).register(fd, select.POLLIN)
    return bool(poller.poll(timeout))


def _size(argv: list[str]) -> int:
    return sum(len(os.fsencode(word)) + 1 for word in argv)
