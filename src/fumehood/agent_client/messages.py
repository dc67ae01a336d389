"""The agent's requests and replies as typed values. `docs/reference/wire.md` describes them.

The guest may be hostile, so every reply is validated, and one that is malformed is a `ProtocolError`. A saved snapshot
holds the agent of its own release, so a key on the wire never changes, and a reply may lack any key that was added.
"""

import errno
import os
import re
import stat
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from fumehood.model import text
from fumehood.model.errors import ErrorCode, FumehoodError, InvalidInput, NotFound, ProtocolError
from fumehood.model.result import Usage
from fumehood.model.values import ProcessInfo
from fumehood.wire.bundle import clamp_time
from fumehood.wire.frames import Message

T = TypeVar("T")

MAX_NAME = 4096

_Int64 = Annotated[int, Meta(ge=-(1 << 63) + 1, le=(1 << 63) - 1)]
_Seconds = Annotated[float, Meta(ge=0, le=1e9)]
_Mode = Annotated[int, Meta(ge=0, lt=1 << 16)]
# The first release's agent sends no codes, so its wording stands in for them.
_OLD_WORDING = {"the image has no user": ErrorCode.NO_SUCH_USER, "this agent does not": ErrorCode.UNKNOWN_OPERATION}


def protocol_error(reason: object) -> ProtocolError:
    hint = "The sandbox was destroyed. Treat the code that it ran as hostile."
    return ProtocolError(f"the guest broke the protocol: {reason}", hint)


def encode(value: Struct) -> Message:
    message: Message = msgspec.to_builtins(value, enc_hook=_as_builtin)
    return message


def _as_builtin(value: object) -> object:
    """Convert a subclass of a built-in type, such as `numpy.str_`, which msgspec does not take."""
    if isinstance(value, str):
        return str.__str__(value)
    for kind in (int, float):
        if isinstance(value, kind):
            return kind(value)
    raise TypeError(f"cannot send a {type(value).__name__} to an agent")


def decode(message: object, kind: type[T], what: str) -> T:
    try:
        return msgspec.convert(message, kind)
    except (msgspec.ValidationError, ValueError, RecursionError):  # Its reason could quote the guest.
        raise protocol_error(f"{what} is malformed") from None


class Hello(Struct):
    """What the host tells an agent as a session starts. The connection adds fresh entropy and the time."""

    hostname: str
    max_processes: int
    gateway: bool
    name: str | None = None  # The host name that programs see, if it is not `hostname`, which identifies the sandbox.


class Script(Struct):
    """A small file that travels inside a command, which saves a round trip and a process."""

    name: str
    content: str  # Each character stands for one byte.

    @classmethod
    def of(cls, name: str, content: bytes) -> "Script":
        return cls(name, content.decode("latin-1"))


class Command(Struct, tag="exec", tag_field="op", kw_only=True, omit_defaults=True):
    """Start a process. With `interpreters`, the first of them that the image has goes before `argv`."""

    argv: list[str]
    env: dict[str, str]
    user: str
    cwd: str
    interpreters: list[list[str]] | None = None
    script: Script | None = None
    output_limit: int | None = None
    standby: bool = False  # Whether the Python that waits in a template may run it.
    buffered: bool = False  # Whether it is a Python whose output the agent may buffer in shared memory.
    prestart: bool = False  # Whether the agent may start a Python ahead for the next such command, and use it.
    announce: bool = False  # Whether the agent is to report that it has started.
    other_user: bool = False  # Whether `user` is not the sandbox's own, and so must not take its workspace.
    account: bool = False  # Whether a `user` that the image lacks is to get a name and a home.
    tty: list[int] | None = None
    label: str | None = None
    note: dict[str, Any] | None = None  # The agent only gives this back, in the command's status.
    outlives_client: bool = field(default=False, name="lasting")
    # Only a server reads these, for its accounts and its audit log.
    is_alone: bool = field(default=False, name="alone")
    timeout: float | None = None
    token: str | None = None  # With this, its client can take the command over from a connection that was cut.


class Standby(Command, tag="standby"):
    """Start a command's Python, and keep it waiting for a script."""


class CaseCommand(Command, tag="case", kw_only=True):
    """Start a judge's process, which reports its `Progress`. Nothing that it starts outlives it."""

    memory_bytes: int
    isolated: bool = False  # Whether it gets an empty /tmp to start in, and can write no other file.
    forks: bool = False  # Whether it is a Python that may start once, and fork for each such case.
    links: list[str] = []  # The files in `cwd` that also appear in that /tmp.


class Progress(Struct):
    """What a case has used so far, by the guest's clock."""

    cpu_time: _Seconds = 0.0
    agent_time: _Seconds = 0.0  # The CPU time that the agent has spent meanwhile.
    asleep: _Seconds = 0.0
    peak_memory: Annotated[int, Meta(ge=0, le=1 << 50)] = 0
    is_complete: bool = True  # Whether `cpu_time` includes the children that nobody waited for.
    host_cpu_time: _Seconds = 0.0  # A server adds this.


def progress_in(message: Message) -> Progress | None:
    return decode(message["progress"], Progress, "a case's progress") if "progress" in message else None


class Attach(Struct, tag="attach", tag_field="op", omit_defaults=True):
    """Take over the streams of a command that is already there."""

    pid: int
    token: str | None = None
    again: bool = False  # Whether the command must have that token already.


class Exit(NamedTuple):
    """How a process ended. A negative `status` is the number of the signal that killed it."""

    status: int
    out_of_memory: bool = False
    timed_out: bool = False
    out_of_fuel: bool = False
    usage: Usage = Usage()
    message: Message | None = None

    @property
    def code(self) -> int:
        """The exit code as a shell would give it."""
        return self.status if self.status >= 0 else 128 - self.status

    @property
    def unchanged(self) -> list[str]:
        """The tokens of the synced workspaces that had no unreported change when the process ended."""
        tokens = (self.message or {}).get("unchanged")
        return [each[:32] for each in tokens[:16] if type(each) is str] if type(tokens) is list else []

    def extension(self, kind: type[T]) -> T | None:
        """Return the fields that a peer, such as a server, has added to the agent's last message."""
        return None if self.message is None else decode(self.message, kind, "an exit status")


KILLED = Exit(-9)


class ServerReport(Struct):
    """What a server measured of a command. `logged` counts the sandbox's connections before the command."""

    wall_time: float = 0.0
    cpu_time: float = 0.0
    peak_memory_bytes: int = 0
    unenforced: tuple[str, ...] = ()
    logged: int | None = None


def exit_of(message: Message) -> Exit:
    status, cpu_time, peak = message["status"], message.get("cpu_time"), message.get("peak_memory_bytes")
    if type(status) is not int or not -64 <= status <= 255:
        raise protocol_error("an exit status is out of range")
    usage = Usage()
    if type(cpu_time) is float and type(peak) is int and 0 <= cpu_time < 1e9 and 0 <= peak < 1 << 50:
        usage = Usage(cpu_time=cpu_time, peak_memory_bytes=peak)
    return Exit(status, message.get("out_of_memory") is True, usage=usage, message=message)


def error_of(message: Message) -> FumehoodError:
    """Turn the agent's refusal of a request into an error, with a code where the cause has one."""
    reason = re.sub(r"^\[Errno \d+\] ", "", text.printable(str(message["refused"])[:1000]))
    cause, number = f"the sandbox refused: {reason}", message.get("errno")
    if number == errno.ENOENT:
        return NotFound(cause, "Check the name, which is inside the sandbox.")
    if number == errno.ENOSPC or reason.endswith(os.strerror(errno.ENOSPC)):  # A failed `put` has no number.
        hint = "Remove some files, or raise disk_mib. A volume's limit is max_volume_bytes."
        return InvalidInput(cause, hint, _code=ErrorCode.NO_SPACE)
    if "code" in message:
        code = next((each for each in _OLD_WORDING.values() if each == message["code"]), None)
    else:
        code = next((each for start, each in _OLD_WORDING.items() if reason.startswith(start)), None)
    return InvalidInput(cause, "Check the call against the sandbox's files, its image and its limits.", _code=code)


class CommandStatus(Struct):
    pid: int
    argv: list[Any]
    tty: bool
    running: bool
    label: Any = None
    outlives_client: bool = field(default=True, name="lasting")
    failure: Annotated[str, Meta(max_length=1000)] | None = None  # Why its program could not be executed.
    note: Any = None

    @property
    def info(self) -> ProcessInfo:
        argv = tuple(str(word)[:200] for word in self.argv[:16])
        return ProcessInfo(pid=self.pid, argv=argv, tty=self.tty, running=self.running)


class ProcessEntry(Struct):
    """A process as `ps` would describe it."""

    user: str
    pid: int
    parent: int
    cpu_time: _Seconds
    command: str


class FileStatus(NamedTuple):
    """The status of a file, in the guest or on the host. `target` is a link's."""

    mode: _Mode
    size: Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
    mtime_ns: _Int64
    ctime_ns: _Int64 = 0
    uid: _Int64 = 0
    gid: _Int64 = 0
    target: str | None = None

    @classmethod
    def of(cls, path: str | os.PathLike[str], *, follow: bool = False, dir_fd: int | None = None) -> "FileStatus":
        status = os.stat(path, follow_symlinks=follow, dir_fd=dir_fd)
        target = os.readlink(path, dir_fd=dir_fd) if stat.S_ISLNK(status.st_mode) else None
        return cls(status.st_mode, status.st_size, clamp_time(status.st_mtime_ns), status.st_ctime_ns, target=target)

    def looks_like(self, other: "FileStatus | None") -> bool:
        """Compare two files as rsync does. No copy from a guest keeps a setuid bit, so those bits do not count."""
        if other is None or stat.S_IFMT(self.mode) != stat.S_IFMT(other.mode):
            return False
        if stat.S_ISLNK(self.mode):
            return self.target == other.target
        same_size = stat.S_ISDIR(self.mode) or self.size == other.size
        return same_size and (self.mode & 0o777, self.mtime_ns) == (other.mode & 0o777, other.mtime_ns)


def file_of(message: Message) -> tuple[str, FileStatus]:
    match message.get("file"):
        case [name, *fields] if len(fields) == len(FileStatus._fields) and is_safe(name):
            status = decode(fields, FileStatus, "a file's description")
            if is_link_target(status.target) if stat.S_ISLNK(status.mode) else status.target is None:
                return name, status
    raise protocol_error("a file's description is malformed")


class FileEntry(Struct):
    """A file as `ls -l` would describe it, with its extended attributes."""

    path: str
    mode: _Mode
    size: int
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    owner: str | None
    group: str | None
    target: str | None = None
    target_mode: _Mode | None = None
    attributes: dict[str, str] = {}

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.target_mode or self.mode)


class FileChange(Struct):
    """An event of a watch. `ready` comes first. `how` is more precise than `kind`, where the agent can tell."""

    kind: Literal["ready", "created", "modified", "deleted", "overflow"]
    name: str
    how: str | None = None

    def __post_init__(self) -> None:
        if not is_safe(self.name):
            raise ValueError


def is_safe(name: object) -> bool:
    """Return whether `name` is "." or a plain path below that, and can be written as bytes."""
    try:
        fits = isinstance(name, str) and len(os.fsencode(name)) < MAX_NAME and "\0" not in name
    except UnicodeEncodeError:
        return False
    return fits and (name == "." or not {"", ".", ".."} & set(str(name).split("/")))


def is_link_target(target: object) -> bool:
    return isinstance(target, str) and is_safe(target.replace("/", "_").replace(".", "_"))
