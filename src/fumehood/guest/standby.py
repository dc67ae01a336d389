"""A Python interpreter that is started before its script is known. `sitecustomize.py` runs inside it."""

import marshal
import os
import select

from fumehood.guest import command
from fumehood.guest.child import Child
from fumehood.guest.exits import Exits
from fumehood.guest.reporting import log
from fumehood.guest.users import User
from fumehood.guest.workload import Workload
from fumehood.wire.frames import Message

_HOOK_DIRECTORY = "/dev/.standby"
_OLDEST_MARSHAL = 2
_EXIT_TIMEOUT = 10
_MAX_HOSTNAME = 32  # A name this long fits in the space that the hook's variables occupied.

# Python or the C library has already read these variables when the interpreter starts to wait.
_READ_AT_START = ("PYTHON", "LD_", "LC_", "MALLOC_", "MIMALLOC_", "GLIBC_", "GCONV_", "LANG", "LOCPATH")
_READ_AT_START_EXACTLY = ("HOME", "PATH", "TZ", "TZDIR")


class Standby:
    def __init__(self, workload: Workload, exits: Exits, request: Message) -> None:
        """Start the request's interpreter, and return once it is waiting or has failed."""
        with open(os.path.join(os.path.dirname(__file__), "sitecustomize.py"), "rb") as file:
            self._hook = file.read()
        self._request, self._exits, self._is_adaptable = request, exits, workload.standby_is_adaptable
        self.child = Child(workload, exits, request, self._start, workload.new_group())
        os.set_blocking(self.child.stdout, True)
        self.ready = os.read(self.child.stdout, 4096) == b"ready"
        os.set_blocking(self.child.stdout, False)

    def _start(self, request: Message, user: User) -> None:
        os.mkdir(_HOOK_DIRECTORY)
        os.chown(_HOOK_DIRECTORY, *user.owner)
        with open(f"{_HOOK_DIRECTORY}/sitecustomize.py", "wb") as file:
            file.write(self._hook)
        env = command.environment(request, user)
        env["PYTHONPATH"] = _HOOK_DIRECTORY + (f":{env['PYTHONPATH']}" if "PYTHONPATH" in env else "")
        env.setdefault("PYTHONUNBUFFERED", _HOOK_DIRECTORY)  # This value tells the hook that the image did not set it.
        python = command.find_interpreter(request["interpreters"], env)[0]
        user.become()
        command.execvpe([python, *request["argv"]], env)

    def can_run(self, request: Message) -> bool:
        """Return whether this interpreter is in the state that a new one would be in for `request`."""
        if self.child.status is not None:
            return False
        if not request.get("standby") or any(request[key] != self._request[key] for key in ("user", "cwd")):
            return False
        changes = self._env_changes(request)
        if not self._is_adaptable:
            fits = changes.keys() <= {"HOSTNAME"} and len(os.fsencode(changes.get("HOSTNAME", ""))) <= _MAX_HOSTNAME
            return fits and request["argv"] == self._request["argv"]
        return not any(name.startswith(_READ_AT_START) or name in _READ_AT_START_EXACTLY for name in changes)

    def _env_changes(self, request: Message) -> dict[str, str]:
        return {name: value for name, value in request["env"].items() if self._request["env"].get(name) != value}

    def release(self, request: Message) -> Child:
        """Make the interpreter run the request, which is sent on standard input ahead of the user's data."""
        script = request.get("script")
        source = script["content"].encode("latin-1") if script else None
        env = [(os.fsencode(name), os.fsencode(value)) for name, value in self._env_changes(request).items()]
        message = marshal.dumps((request["argv"], env, source), _OLDEST_MARSHAL)
        os.set_blocking(self.child.stdin, True)
        os.write(self.child.stdin, len(message).to_bytes(4) + message)
        os.set_blocking(self.child.stdin, False)
        return self.child

    def stop(self) -> None:
        """Stop the interpreter. Closing its input makes it clean up and exit."""
        os.close(self.child.stdin)
        if not self.ready or not self._exits.wait(self.child.pid, _EXIT_TIMEOUT):
            self.child.kill()
            self._exits.wait(self.child.pid, _EXIT_TIMEOUT)
            if select.select([self.child.stderr], [], [], 0)[0]:
                log(f"Python did not wait for a script: {os.read(self.child.stderr, 4096).decode(errors='replace')}")
        self.child.reap()
        for fd in (self.child.stdout, self.child.stderr):
            os.close(fd)
