"""Compiles and runs a program in one command, for `run`."""

import os
import posixpath
import shlex
import stat

from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import Command
from fumehood.model import languages
from fumehood.model.errors import InvalidInput
from fumehood.model.languages import Language
from fumehood.plugins import File
from fumehood.sandbox.exec import compiled
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.exec.request import ExecRequest
from fumehood.sandbox.guest import Guest

# These keep a compiler's temporary files and caches in the build directory, even if it is killed.
_SCRATCH = ("TMPDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
# Without this, Go detaches a telemetry process, which can create the build directory again after it is removed.
_NO_DAEMON = "GO_TELEMETRY_CHILD=2"
PROBE = ["/bin/sh", "-c", 'command -v "$0"']
_PROBE_TIMEOUT = 30


async def prepare(
    guest: Guest, request: ExecRequest, env: dict[str, str], client: FileClient
) -> tuple[Program, list[File]]:
    """Check for the compiler and call `as_script`. The build is in /tmp, away from a workspace and collected files."""
    await _check_compiler(guest, request, env, client)
    directory = "/tmp/fumehood-build" if request.is_alone else f"/tmp/fumehood-{os.urandom(4).hex()}"
    request.build_directory = None if request.only_compiles else directory
    return as_script(request, directory, client.cwd)


def as_script(request: ExecRequest, directory: str, cwd: str) -> tuple[Program, list[File]]:
    """Return a program whose interpreter compiles and runs it, and the files that must be there first.

    `cwd` is the working directory, either absolute or relative to `directory`.
    """
    program = request.program
    assert program.language and program.file and isinstance(program.file.content, bytes)
    source = program.file.content
    request.build = build = compiled.plan(
        program.language, source, program.file.name, directory, request.options.memory_mib
    )
    # A compiler looks for headers and modules beside the source.
    beside = {file.name.split("/")[0] for file in request.files} - {"", ".", "..", build.file_name}
    files = [*request.files, File(directory, stat.S_IFDIR | 0o755, b"")]
    files += [
        File(f"{directory}/{name}", stat.S_IFLNK | 0o777, os.fsencode(posixpath.join(cwd, name)))
        for name in sorted(beside)
    ]
    scratch = " ".join(f"{name}={shlex.quote(directory)}" for name in _SCRATCH)
    script = f"{scratch} {_NO_DAEMON} {shlex.join(build.compile)} </dev/null"
    if not request.only_compiles:  # With `exec`, the program's own exit status or signal is the command's.
        script += f' >&2 && exec {shlex.join(build.run)} "$@"'
    shell = Language(program.language.name, ["/bin/sh", "-c", script], program.language.extension)
    path = f"{directory}/{build.file_name}"
    return Program([path, *program.argv[1:]], shell, File(path, 0o644, source)), files


async def _check_compiler(guest: Guest, request: ExecRequest, env: dict[str, str], client: FileClient) -> None:
    """Ask ahead of the run, where a missing compiler would look like the program's own failure."""
    language = request.program.language
    assert language
    name = languages.compiler(language)[0]
    if (language in languages.COMPILED and guest.image.name == language.image) or "/" in name:
        return
    probe = Command(argv=[*PROBE, name], env=env, user=client.user, cwd="/")
    ended = await guest.agent.run(probe, timeout=_PROBE_TIMEOUT)
    if ended.status and not ended.timed_out:
        hint = f"Use the image {language.image}, or one that has it." if language.image else "Use an image that has it."
        raise InvalidInput(f"the image {guest.image.name} has no {name}, which compiles {language.name}", hint)
