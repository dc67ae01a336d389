"""The plain values that the library's calls take and return."""

import base64
import os
import re
import stat
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, Literal, TypeVar

from fumehood.model.errors import InvalidInput
from fumehood.model.result import Output

Source = str | bytes | os.PathLike[str]
Command = str | Sequence[str | os.PathLike[str]]
Stdin = bytes | str | IO[bytes] | IO[str]
InputFiles = Mapping[str, bytes | str | os.PathLike[str]]
_T = TypeVar("_T")
OnOutput = Callable[[Output], object]


NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}"
NAME_RULE = "up to 100 letters, digits, dots, dashes and underscores, starting with a letter or a digit"


def suggest_name(given: object, longest: int = 100) -> str:
    """Return a hint with the valid name that is closest to `given`."""
    letters = unicodedata.normalize("NFKD", given[:1000] if isinstance(given, str) else "")
    plain = "".join(each for each in letters if not unicodedata.combining(each))
    name = re.sub(r"[^A-Za-z0-9_.]+", "-", plain).lstrip("_.-")[:longest].rstrip("-")
    return f"Try {name or 'my-name'!r}."


def checked_name(name: object, what: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInput(f"{name!r:.80} cannot name {what}", f"Use {NAME_RULE}. {suggest_name(name)}")
    return name


@dataclass(frozen=True)
class Volume:
    """A directory that outlives sandboxes. It is created empty when it is first mounted."""

    name: str

    def __post_init__(self) -> None:
        checked_name(self.name, "a volume")


@dataclass(frozen=True)
class Mount:
    """A host directory or a `Volume` to mount at `target` in the sandbox. Only a volume can be writable."""

    source: str | os.PathLike[str] | Volume
    target: str
    read_only: bool = True


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """A stored snapshot. Without `has_memory`, it holds files but no processes. `created` is a Unix time."""

    name: str
    backend: str
    image: str
    has_memory: bool
    created: float
    size_bytes: int


@dataclass(frozen=True, kw_only=True)
class ImageInfo:
    """A stored image. `source` is `built-in`, `registry`, `import` or `build`, and `digest` is from the registry.

    `env`, `user`, `workdir`, `entrypoint`, `command` and `start` are its defaults, and `created` is a Unix time.
    """

    name: str
    id: str
    source: str
    digest: str | None
    created: float
    size_bytes: int
    env: Mapping[str, str]
    user: str
    workdir: str
    entrypoint: tuple[str, ...]
    command: tuple[str, ...]
    start: tuple[str, ...] | None
    labels: Mapping[str, str]


@dataclass(frozen=True, kw_only=True)
class SandboxInfo:
    """A server's sandbox. If it died or expired, it is `closed` and `reason` says why.

    `cpu_time` is its total in seconds. The other times are Unix times.
    """

    id: str
    name: str | None
    labels: Mapping[str, str]
    status: Literal["running", "paused", "closed"]
    reason: str | None
    backend: str
    isolation: str
    image: str
    cpus: int
    memory_mib: int
    disk_mib: int
    created: float
    expires: float | None
    ended: float | None = None
    cpu_time: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ProcessInfo:
    """A command in a sandbox. Its `argv` may be shortened."""

    pid: int
    argv: tuple[str, ...]
    tty: bool
    running: bool


@dataclass(frozen=True, kw_only=True)
class FileInfo:
    """A file in a sandbox. `mode` is its permission bits, and `target` is where it points if it is a link."""

    path: str
    kind: Literal["file", "directory", "link", "other"]
    size: int
    mode: int
    mtime_ns: int
    uid: int
    gid: int
    target: str | None = None

    @property
    def name(self) -> str:
        """The last part of `path`."""
        return self.path.rpartition("/")[2]

    @property
    def mtime(self) -> float:
        """The modification time, as a Unix time."""
        return self.mtime_ns / 1e9

    @property
    def is_dir(self) -> bool:
        """Whether this is a directory."""
        return self.kind == "directory"


def new_snapshot_name(sandbox_id: str, given: str | None) -> str:
    return f"{sandbox_id}-{os.urandom(3).hex()}" if given is None else checked_name(given, "a snapshot")


def snapshot_name(snapshot: object) -> str:
    return checked_name(snapshot.name if isinstance(snapshot, Snapshot) else snapshot, "a snapshot")


def kind_of(mode: int) -> Literal["file", "directory", "link", "other"]:
    if stat.S_ISREG(mode):
        return "file"
    return "directory" if stat.S_ISDIR(mode) else "link" if stat.S_ISLNK(mode) else "other"


@dataclass(frozen=True, kw_only=True)
class FileEvent:
    """A change to a watched file. A move is a deletion and a creation. `overflow` means that events were lost."""

    kind: Literal["created", "modified", "deleted", "overflow"]
    path: str


@dataclass(frozen=True, kw_only=True)
class Transfer:
    """How many files and links were copied, and their bytes. Files that were already up to date do not count.

    `skipped` names the named pipes, sockets and devices that a download left out.
    """

    files: int = 0
    bytes: int = 0
    skipped: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Change:
    """One change in a workspace. `conflict` means that the host's file has changed too, and is left as it is."""

    path: str
    kind: Literal["added", "modified", "deleted"]
    conflict: bool = False


@dataclass(frozen=True, kw_only=True)
class Diff:
    """What a sandbox has changed in its workspace. `str()` gives `patch`, a unified diff."""

    changes: tuple[Change, ...] = ()
    patch: str = field(default="", repr=False)

    def __iter__(self) -> Iterator[Change]:
        return iter(self.changes)

    def __len__(self) -> int:
        return len(self.changes)

    def __str__(self) -> str:
        return self.patch

    @property
    def conflicts(self) -> tuple[str, ...]:
        """The paths that changed both in the sandbox and on the host."""
        return tuple(change.path for change in self.changes if change.conflict)


@dataclass(frozen=True, kw_only=True)
class SyncConflict:
    """A path that both sides changed. The host's version keeps the name, and the sandbox's is moved to `copy`.

    If one side deleted what the other changed, the changed version keeps the name and there is no copy.
    """

    path: str
    copy: str | None = None


@dataclass(frozen=True, kw_only=True)
class SyncReport:
    """What a synced workspace has done since the last report. `failed` has each path that differs still, and why."""

    to_sandbox: tuple[Change, ...] = ()
    to_host: tuple[Change, ...] = ()
    conflicts: tuple[SyncConflict, ...] = ()
    failed: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class CellError:
    """The exception that a cell raised: its type's `name`, its `value` as text, and its formatted `traceback`."""

    name: str
    value: str
    traceback: str


@dataclass(frozen=True, kw_only=True)
class Cell:
    """The result of running code in an interpreter. `text` is its last expression's value, if it has one.

    Each of `outputs` is one displayed value, keyed by media type as in Jupyter. Images are in base64.
    """

    text: str | None = None
    stdout: str = ""
    stderr: str = ""
    error: CellError | None = None
    outputs: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    timed_out: bool = False
    truncated: bool = False

    @property
    def ok(self) -> bool:
        """Whether the code ran without an error or a timeout."""
        return self.error is None and not self.timed_out

    @property
    def html(self) -> str | None:
        """The last of the outputs that has HTML."""
        return self._last("text/html", str)

    @property
    def png(self) -> bytes | None:
        """The last of the outputs that has a PNG."""
        encoded = self._last("image/png", str)
        try:
            return None if encoded is None else base64.b64decode(encoded)
        except ValueError:
            return None

    @property
    def chart(self) -> dict[str, Any] | None:
        """The type, labels and values of the last matplotlib figure, in the shape of E2B's charts."""
        return self._last("e2b/chart", dict)

    @property
    def data(self) -> dict[str, list[Any]] | None:
        """The values of the last pandas data frame, by column."""
        return self._last("e2b/data", dict)

    def _last(self, media_type: str, kind: type[_T]) -> _T | None:
        found = (each.get(media_type) for each in reversed(self.outputs))
        return next((each for each in found if isinstance(each, kind)), None)
