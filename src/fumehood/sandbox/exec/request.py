"""A call of `run` or `exec`, checked and matched with a backend, and the `Result` that answers it."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from fumehood import backends
from fumehood.agent_client.jobs import Ending
from fumehood.config import Settings
from fumehood.images.image import StoredImage
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput
from fumehood.model.result import Result, Usage
from fumehood.model.text import MIB
from fumehood.sandbox import audit_events
from fumehood.sandbox.exec import outputs
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.fs import inputs, stdin
from fumehood.wire.frames import Kind, Message

DEFAULT_TIMEOUT = 30

# Linux's limits on a new process's arguments and environment.
_MAX_STRING = 128 << 10
_MAX_STRINGS = 3 * MIB // 2


class ExecRequest:
    """Making one checks all of the caller's input, so that nothing starts for a call that cannot work."""

    def __init__(
        self,
        program: Program,
        settings: Settings,
        arguments: Mapping[str, Any],
        choice: backends.Choice | None = None,
        *,
        is_alone: bool = True,
    ) -> None:
        def given(name: str, default: object) -> Any:
            return default if (value := arguments.get(name)) is None else value

        # Whether the sandbox has nothing in it but this.
        self.is_alone = is_alone and not settings.workspace and not settings.mounts
        self.program = program = program if self.is_alone else _under_a_name_of_its_own(program)
        self.settings = dataclasses.replace(settings, image=settings.image or program.image)
        self.stdin = stdin.chunks(given("stdin", b""))
        self.files = inputs.plan_files(given("files", {}))
        self.patterns = outputs.plan_patterns(given("collect", []))
        self.cwd = None if (cwd := arguments.get("cwd")) is None else inputs.guest_path(cwd, "cwd")
        self.timeout = checks.optional_seconds("timeout", arguments.get("timeout", DEFAULT_TIMEOUT))
        self.amendment: Message = {}  # To the request for the agent. The audit log is not told of it.
        self.listener = arguments.get("on_output")
        self.capture = outputs.Capture(settings.max_output_bytes)
        if self.listener is not None and not callable(self.listener):
            raise InvalidInput("on_output is not callable", "Give a function that takes an Output.")
        if program.file and any(file.name == program.file.name for file in self.files):
            name = program.file.name
            raise InvalidInput(f"the input file {name} would replace the program", f"Rename it, or exec {name}.")
        self._check_sizes()
        used: dict[str, object] = {
            "files": self.files,
            "collect": self.patterns,
            "cwd": self.cwd,
            "i386": program.is_32_bit,
            "workspace": settings.workspace,
            "mounts": settings.mounts,
        }
        self.needs = frozenset(["commands" if program.module is None else "wasm", *filter(used.get, used)])
        self.choice = choice or backends.choose(settings, self.needs)

    def fit(self, image: StoredImage) -> None:
        """Settle what depends on the image."""
        program, own = self.program, image.configuration
        if program.entrypoint:
            if not (argv := own.entrypoint + (program.argv or own.command)):
                raise InvalidInput(f"the image {image.name} has no ENTRYPOINT or CMD", "Give a command.")
            self.program, self.cwd = Program(argv), self.cwd or own.workdir or "/"
        elif program.file and program.file.name in image.mains:
            self.program, self.is_alone = _under_a_name_of_its_own(program), False

    def recorded(self, sandbox: str | None, image: str | None, attached: int | None = None) -> audit_events.Recording:
        """For the audit log, if there is one."""
        if not self.settings.audit:
            return audit_events.Recording(self.settings)
        program = self.program
        source = program.module or (program.file.content if program.file else None)
        command = audit_events.command(program.argv, source, self.settings.env, self.settings.user, self.cwd)
        command |= {
            "language": program.language and program.language.name,
            "timeout": self.timeout,
            "attached": attached,
        }
        return audit_events.Recording(
            self.settings, audit_events.place(self.choice, self.settings, sandbox, image) | command
        )

    def _check_sizes(self) -> None:
        strings = (*self.program.argv, *map("=".join, self.settings.env.items()))
        sizes = [len(inputs.encode(string, "an argument or a variable")) + 9 for string in strings]
        if max(sizes, default=0) > _MAX_STRING or sum(sizes) > _MAX_STRINGS:
            raise InvalidInput(
                "the arguments and variables are too long: the limits are 128 KiB each and 1.5 MiB in all",
                "Pass large values as input files or on stdin.",
            )
        total = sum(file.size for file in (*self.files, self.program.file) if file)
        if total > self.settings.disk_mib * MIB:
            size, disk = text.format_size(total), self.settings.disk_mib
            raise InvalidInput(f"the input files are {size}, and the disk is {disk} MiB", "Raise disk_mib.")

    def result(self, ending: Ending, usage: Usage, wall_time: float) -> Result:
        return Result(
            exit_code=ending.status if ending.status >= 0 else 128 - ending.status,
            signal=-ending.status if ending.status < 0 else None,
            timed_out=ending.timed_out,
            out_of_memory=ending.out_of_memory,
            out_of_fuel=ending.out_of_fuel,
            stdout_bytes=self.capture[Kind.DATA],
            stderr_bytes=self.capture[Kind.STDERR],
            truncated=self.capture.truncated,
            unenforced=self.choice.unenforced,
            backend=self.choice.declaration.name,
            isolation=self.choice.declaration.isolation,
            usage=dataclasses.replace(usage, wall_time=wall_time),
        )


def _under_a_name_of_its_own(program: Program) -> Program:
    """So that it replaces no file, and is still in the directory that its imports start from."""
    if program.file is None:
        return program
    file = dataclasses.replace(program.file, name=f".fumehood-{os.urandom(4).hex()}-{program.file.name[-100:]}")
    return dataclasses.replace(program, argv=[f"./{file.name}", *program.argv[1:]], file=file)
