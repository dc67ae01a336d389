"""The `exec` request, which replaces a forked child with the requested command."""

import errno
import os

from fumehood.guest.paths import create_file
from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire.frames import Message


def execute(request: Message, user: User) -> None:
    """Replace this process with the command. With `interpreters`, run it under the first one that is installed."""
    env = environment(request, user)
    argv = request["argv"]
    if interpreters := request.get("interpreters"):
        argv = [*find_interpreter(interpreters, env), *argv]
    if script := request.get("script"):
        with open(create_file(script["name"], 0o644, user), "wb") as file:
            file.write(script["content"].encode("latin-1"))
    user.become()
    try:
        execvpe(argv, env)
    except OSError as error:
        reason = error.strerror
        if error.errno == errno.ENOENT:
            reason = "its interpreter or loader is missing" if _is_program(argv[0], env) else "command not found"
        os.write(2, os.fsencode(f"fumehood: {argv[0]}: {reason}\n"))
        os._exit(127 if error.errno == errno.ENOENT else 126)


def environment(request: Message, user: User) -> dict[str, str]:
    return {"HOME": user.home, **request["env"]}


def find_interpreter(commands: list[list[str]], env: dict[str, str]) -> list[str]:
    for command in commands:
        if _is_program(command[0], env):
            return command
    raise RequestError("the image has no interpreter for this: tried " + ", ".join(each[0] for each in commands))


def _is_program(name: str, env: dict[str, str]) -> bool:
    return any(os.access(path, os.X_OK) for path in _candidate_paths(name, env))


def _candidate_paths(name: str, env: dict[str, str]) -> list[str]:
    return [name] if "/" in name else [os.path.join(each, name) for each in env.get("PATH", os.defpath).split(":")]


def execvpe(argv: list[str], env: dict[str, str]) -> None:
    """Do what `os.execvpe` does, without the import that it would make."""
    errors = []
    for path in _candidate_paths(argv[0], env):
        try:
            os.execve(path, argv, env)
        except OSError as error:
            errors.append(error)
    raise next((error for error in errors if error.errno not in (errno.ENOENT, errno.ENOTDIR)), errors[-1])
