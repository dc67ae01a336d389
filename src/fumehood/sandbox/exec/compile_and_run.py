"""Compiles and runs a program in one command, for `run`."""

import os
import posixpath
import shlex
import stat

from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import Command
from fumehood.model import languages
from fumehood.model.errors import InvalidInput
from fumehood.plugins import File
from fumehood.sandbox.exec import compiled
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest

# These keep a compiler's temporary files and caches in the build directory, even if it is killed.
_SCRATCH = ("TMPDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
_PROBE_TIMEOUT = 30


async def prepare(
    guest: Guest, request: ExecRequest, env: dict[str, str], client: FileClient
) -> tuple[Command, list[File]]:
    """Return the command, and the files to put in first. They stay out of a workspace and of what is collected."""
    await _check_compiler(guest, request, env, client)
    directory = "/tmp/fumehood-build" if request.is_alone else f"/tmp/fumehood-{os.urandom(4).hex()}"
    argv, files = command(request, directory, client.cwd)
    request.build_directory = directory
    return Command(argv=argv, env=env, user=client.user, cwd=client.cwd), files


def command(request: ExecRequest, directory: str, cwd: str) -> tuple[list[str], list[File]]:
    """Return the argv and all the files. `cwd` is the way from `directory` to the working directory."""
    program = request.program
    assert program.language and program.file and isinstance(program.file.content, bytes)
    source = program.file.content
    build = compiled.plan(program.language, source, program.file.name, directory, request.options.memory_mib)
    # A compiler looks for headers and modules beside the source.
    beside = {file.name.split("/")[0] for file in request.files} - {"", ".", "..", build.file_name}
    files = [*request.files, File(f"{directory}/{build.file_name}", 0o644, source)]
    files += [
        File(f"{directory}/{name}", stat.S_IFLNK | 0o777, os.fsencode(posixpath.join(cwd, name)))
        for name in sorted(beside)
    ]
    scratch = " ".join(f"{name}={shlex.quote(directory)}" for name in _SCRATCH)
    # With `exec`, the program's own exit status or signal is the command's.
    script = f'{scratch} {shlex.join(build.compile)} </dev/null >&2 && exec {shlex.join(build.run)} "$@"'
    return ["/bin/sh", "-c", script, "sh", *program.argv[1:]], files


async def _check_compiler(guest: Guest, request: ExecRequest, env: dict[str, str], client: FileClient) -> None:
    """Ask ahead of the run, where a missing compiler would look like the program's own failure."""
    language = request.program.language
    assert language
    name = languages.compiler(language)[0]
    if (language in languages.COMPILED and guest.image.name == language.image) or "/" in name:
        return
    probe = Command(argv=["/bin/sh", "-c", 'command -v "$0"', name], env=env, user=client.user, cwd="/")
    ended = await guest.agent.run(probe, timeout=_PROBE_TIMEOUT)
    if ended.status and not ended.timed_out:
        hint = f"Use the image {language.image}, or one that has it." if language.image else "Use an image that has it."
        raise InvalidInput(f"the image {guest.image.name} has no {name}, which compiles {language.name}", hint)
