"""A checked call of `run` or `exec`, and the `Result` that answers it."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

from fumehood.agent_client.calls import STDERR, STDOUT
from fumehood.agent_client.messages import Attach, Command, Exit
from fumehood.backends.context import BackendInfo
from fumehood.config import SandboxOptions
from fumehood.config import options as declarations
from fumehood.config.arguments import CallArguments
from fumehood.images.image import ImageMetadata
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.model.result import Result
from fumehood.model.text import MIB
from fumehood.model.values import OnOutput
from fumehood.sandbox import audit_events
from fumehood.sandbox.audit_events import ProgramAudit
from fumehood.sandbox.exec import outputs
from fumehood.sandbox.exec.compiled import Build
from fumehood.sandbox.exec.program import Program
from fumehood.sandbox.fs import inputs, stdin
from fumehood.sandbox.guest import Guest, Measurement
from fumehood.storage.audit import AuditLog

DEFAULT_TIMEOUT = 30

# Linux's limits on a new process's arguments and environment.
_MAX_STRING = 128 << 10
_MAX_STRINGS = 3 * MIB // 2


class ExecRequest:
    """Making one checks all of the caller's input, so that no sandbox starts for a call that cannot work.

    A request `is_alone` if its sandbox holds nothing else, and is destroyed afterwards.
    """

    def __init__(
        self, program: Program, options: SandboxOptions, arguments: Mapping[str, Any], *, is_alone: bool = True
    ) -> None:
        def given(name: str, default: object) -> Any:
            return default if (value := arguments.get(name)) is None else value

        self.is_alone = is_alone and not options.workspace and not options.mounts
        self.program = program = program if self.is_alone else _with_unique_name(program)
        self.options = options if options.image or not program.image else options.replace(image=program.image)
        if program.memory_mib and "memory_mib" not in options.explicit and not options.runs_docker:
            self.options = self.options.replace(memory_mib=program.memory_mib)
        self.build_directory: str | None = None  # A compiled program's files, which are removed after it.
        self.build: Build | None = None
        self.only_compiles = False  # Whether to keep what was built, for a later request to run.
        self.stdin = stdin.chunks(given("stdin", b""))
        self.files = inputs.plan_files(given("files", {}))
        self.patterns = outputs.plan_patterns(given("collect", []))
        self.cwd = None if (cwd := arguments.get("cwd")) is None else inputs.guest_path(cwd, "cwd")
        self.timeout = checks.optional_seconds("timeout", arguments.get("timeout", DEFAULT_TIMEOUT))
        self.listener: OnOutput | None = outputs.checked_listener(arguments.get("on_output"))
        self.is_other_user = False  # Whether it runs as another user than its sandbox's own.
        self.ended: Exit | None = None  # How the agent said that it ended.
        self.capture = outputs.Capture(options.max_output_bytes)
        # Changes what the agent is sent. The audit log does not see the change, so it may add private input.
        self.amend: Callable[[Command], Command | Attach] = lambda command: command
        if program.file and any(file.name == program.file.name for file in self.files):
            name = program.file.name
            raise InvalidInput(f"the input file {name} would replace the program", f"Rename it, or exec {name}.")
        self._check_sizes()

    @classmethod
    def in_sandbox(
        cls,
        backend: BackendInfo,
        options: SandboxOptions,
        program: Program,
        arguments: Mapping[str, Any],
        *,
        is_alone: bool = False,
    ) -> "ExecRequest":
        """Make one for an existing sandbox. The call's `env` adds to the sandbox's, and other options replace it."""
        checks.check_names(arguments, CallArguments)
        if program.module is not None or (program.is_32_bit and "i386" not in backend.features):
            cause = f"a sandbox on {backend.name} cannot run that kind of program"
            raise Unsupported(cause, "Give it to fumehood.run, which picks a backend that can.")
        owner = options.user
        if overrides := declarations.checked(arguments):
            options = options.replace(**overrides | {"env": {**options.env, **overrides.get("env", {})}})
        request = cls(program, options, arguments, is_alone=is_alone)
        request.options = request.options.replace(memory_mib=options.memory_mib)  # The sandbox already has its size.
        request.is_other_user = options.user != owner and not request.is_alone
        return request

    @property
    def needs(self) -> frozenset[str]:
        """The features that a backend must have to run it."""
        used = {"files": self.files, "collect": self.patterns, "cwd": self.cwd, "i386": self.program.is_32_bit}
        used |= {"workspace": self.options.workspace, "mounts": self.options.mounts}
        return frozenset(["commands" if self.program.module is None else "wasm", *filter(used.get, used)])

    def resolve(self, image: ImageMetadata) -> None:
        """Settle what depends on the image: its entry point, and a file that has the script's name."""
        program, config = self.program, image.configuration
        if program.entrypoint:
            if not (argv := config.entrypoint + (program.argv or config.command)):
                raise InvalidInput(f"the image {image.name} has no ENTRYPOINT or CMD", "Give a command.")
            self.program, self.cwd = Program(argv), self.cwd or config.workdir or "/"
        elif program.file and not program.is_compiled and program.file.name in image.mains:
            self.program, self.is_alone = _with_unique_name(program), False

    def audit_in(self, guest: Guest, attached: int | None = None) -> ProgramAudit:
        return self.audit(guest.audit_log, guest.backend, guest.hostname, guest.image.name, attached)

    def audit(
        self,
        log: AuditLog | None,
        backend: BackendInfo,
        sandbox: str | None,
        image: str | None,
        attached: int | None = None,
    ) -> ProgramAudit:
        if not log:
            return ProgramAudit()
        program, options = self.program, self.options
        source = program.module or (program.file.content if program.file else None)
        fields = audit_events.sandbox_fields(backend, options, sandbox, image)
        fields |= audit_events.command_fields(program.argv, source, options.env, options.user, self.cwd)
        fields |= {"language": program.language and program.language.name, "timeout": self.timeout}
        return ProgramAudit(log, fields | {"attached": attached}, options.network)

    def _check_sizes(self) -> None:
        strings = (*self.program.argv, *map("=".join, self.options.env.items()))
        sizes = [len(inputs.encode(string, "an argument or a variable")) + 9 for string in strings]
        if max(sizes, default=0) > _MAX_STRING or sum(sizes) > _MAX_STRINGS:
            raise InvalidInput(
                "the arguments and variables are too long: the limits are 128 KiB each and 1.5 MiB in all",
                "Pass large values as input files or on stdin.",
            )
        total = sum(file.size for file in (*self.files, self.program.file) if file)
        if total > self.options.disk_mib * MIB:
            size, disk = text.format_size(total), self.options.disk_mib
            raise InvalidInput(f"the input files are {size}, and the disk is {disk} MiB", "Raise disk_mib.")

    def result(self, backend: BackendInfo, measured: Measurement) -> Result:
        ended = measured.exit
        return Result(
            exit_code=ended.code,
            signal=-ended.status if ended.status < 0 else None,
            timed_out=ended.timed_out,
            out_of_memory=ended.out_of_memory,
            out_of_fuel=ended.out_of_fuel,
            stdout_bytes=self.capture[STDOUT],
            stderr_bytes=self.capture[STDERR],
            truncated=self.capture.truncated or measured.truncated,
            unenforced=tuple(sorted({*backend.unenforced, *measured.unenforced})),
            backend=backend.name,
            isolation=backend.isolation,
            usage=ended.usage,
            connections=measured.connections,
        )


def _with_unique_name(program: Program) -> Program:
    """Rename a script so that it replaces no file. It stays in the directory that its imports start from."""
    if program.file is None or program.is_compiled:
        return program
    file = dataclasses.replace(program.file, name=f".fumehood-{os.urandom(4).hex()}-{program.file.name[-100:]}")
    return dataclasses.replace(program, argv=[f"./{file.name}", *program.argv[1:]], file=file)
