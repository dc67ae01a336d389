"""The `exec` request. A command starts without a fork of the agent, unless its files need a helper."""

import ctypes
import errno
import os

from fumehood.guest import inline
from fumehood.guest.child import REPORT, Child, ForkedChild, refusal
from fumehood.guest.exits import Exits
from fumehood.guest.paths import create_file
from fumehood.guest.plain_paths import NeedsHelper
from fumehood.guest.reporting import RequestError
from fumehood.guest.syscalls import AT_FDCWD, Syscalls
from fumehood.guest.users import User
from fumehood.guest.workload import Group, Workload
from fumehood.wire import frames
from fumehood.wire.frames import Message

_MAX_ATTEMPTS = 160  # A longer search of PATH would not fit in the list of calls.
_MAX_REASON = 600
_NOT_THERE = (-errno.ENOENT, -errno.ENOTDIR)


def start(workload: Workload, exits: Exits, request: Message, *, is_buffered: bool = False) -> Child:
    user = prepare(workload, request)
    if user:
        return SpawnedChild(workload, exits, request, user, workload.new_group(is_ahead=is_buffered), is_buffered)
    return ForkedChild(
        workload, exits, request, _execute, workload.new_group(is_ahead=is_buffered), is_buffered=is_buffered
    )


def prepare(workload: Workload, request: Message) -> User | None:
    """Look up the user, and create the directory and the script. Return None if a forked process must do that."""
    attempts = (request["env"].get("PATH", "").count(":") + 2) * len(request.get("interpreters") or [[]])
    if request.get("tty") or attempts > _MAX_ATTEMPTS:
        return None
    try:
        user = inline.enter(workload, request)
        if request.get("account") and not user.has_account:
            return None
        if script := request.get("script"):
            with workload.root.file(script["name"], request["cwd"], user) as file:
                file.write(script["content"].encode("latin-1"), user, 0o644, take=True)
    except (NeedsHelper, OSError):
        return None
    return user


def _execute(request: Message, user: User) -> None:
    """Replace this forked process with the command."""
    if script := request.get("script"):
        with open(create_file(script["name"], 0o644, user), "wb") as file:
            file.write(script["content"].encode("latin-1"))
    user.become(calls := Syscalls())
    search = PathSearch(calls, request, user)
    status, line = search.explain(calls.run())
    os.write(2, os.fsencode(line))
    os.write(REPORT, frames.dump_message({"status": status, "reason": line[:_MAX_REASON]}))
    os._exit(status)


class SpawnedChild(Child):
    """A command whose process makes a list of system calls, and runs no Python."""

    def __init__(
        self, workload: Workload, exits: Exits, request: Message, user: User, group: Group, is_buffered: bool = False
    ) -> None:
        self._user = user
        super().__init__(workload, exits, request, group, is_buffered)

    def _set_up(self, calls: Syscalls) -> None:
        """Add the calls that need the agent's privileges."""
        for fd in range(3) if self._user.owner != (0, 0) else ():
            calls.add("fchown", fd, *self._user.owner)  # Or only root could open /dev/stdout.
        calls.add("chdir", os.fsencode(self._request["cwd"]))

    def _become_user(self, calls: Syscalls) -> None:
        self._user.become(calls)

    def _start(self, fds: tuple[int, ...]) -> int:
        def spawn() -> int:
            self._calls = calls = self._first_calls(fds)
            self._set_up(calls)
            self._become_user(calls)
            self._search = PathSearch(calls, self._request, self._user)
            return self._workload.spawn(calls)

        return self._workload.start_process(spawn)

    def _explain(self, reported: bytes) -> Message:
        try:
            status, line = self._search.explain(self._calls.check(reported))
        except Exception as error:
            return refusal(error)
        return {"status": status, "stderr": line, "reason": line[:_MAX_REASON]}


class PathSearch:
    """Adds the calls that search PATH as `execvpe` does, for each of any `interpreters`."""

    def __init__(self, calls: Syscalls, request: Message, user: User) -> None:
        env = {"HOME": user.home, **request["env"]}
        variables = _string_array([f"{name}={value}" for name, value in env.items()])
        self._interpreters = request.get("interpreters")
        self._attempts: list[tuple[str, bytes]] = []
        self._first = len(calls)
        for prefix in self._interpreters or [[]]:
            argv = _string_array(words := [*prefix, *request["argv"]])
            for directory in [""] if "/" in words[0] else env.get("PATH", os.defpath).split(":"):
                self._attempts.append((words[0], path := os.fsencode(os.path.join(directory, words[0]))))
                calls.add("execve", path, argv, variables, may_fail=True)
        for _, path in self._attempts:
            calls.add("faccessat", AT_FDCWD, path, os.X_OK, may_fail=True)

    def explain(self, results: list[int]) -> tuple[int, str]:
        """Return a shell's exit status and message for a command that did not start."""
        count = len(self._attempts)
        failures, accesses = results[self._first :][:count], results[self._first + count :]
        name = next((name for (name, _), access in zip(self._attempts, accesses, strict=True) if access == 0), None)
        if self._interpreters and not name:
            tried = ", ".join(each[0] for each in self._interpreters)
            raise RequestError(f"the image has no interpreter for this: tried {tried}")
        number = -next((each for each in failures if each not in _NOT_THERE), failures[-1])
        reason = os.strerror(number)
        if number == errno.ENOENT:
            reason = "its interpreter or loader is missing" if name else "command not found"
        return 127 if number == errno.ENOENT else 126, f"fumehood: {name or self._attempts[0][0]}: {reason}\n"


def _string_array(strings: list[str]) -> object:
    return (ctypes.c_char_p * (len(strings) + 1))(*map(os.fsencode, strings))
