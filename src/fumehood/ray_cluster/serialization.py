"""Packs a job's values for a worker. Files are read on the caller's host, and whatever is large becomes a blob."""

import dataclasses
import io
import os
import pickle
import shutil
import stat
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from fumehood.backends.base import NodeLost
from fumehood.model.errors import FumehoodError
from fumehood.model.grading import Case, Checker, Submission, Tolerance
from fumehood.model.job import Job
from fumehood.model.languages import Language
from fumehood.ray_cluster import blobs
from fumehood.ray_cluster.blobs import Blob, Content
from fumehood.sandbox.fs import inputs

LARGE = 64 << 10
# A payload is read whole, so once it holds this much, all but the tiniest values become blobs.
_MAX_INLINE, _TINY = 8 << 20, 256
_MAX_REMEMBERED = 8
_WITH_INPUTS = (Job, Submission, Checker)


class Unportable(Exception):
    """The value has a meaning only in this process, as an open file or a function has."""


class WouldBlock(Exception):
    """Packing or unpacking the value needs file I/O or hashing, so it must be done again in a thread."""


class Payload(NamedTuple):
    """`wire` is a pickle, or the blob of a large one. The node must first get the blobs in `contents`."""

    wire: bytes | Blob
    contents: dict[Blob, Content]

    @property
    def bytes_held(self) -> int:
        return sum(len(each) for each in (self.wire, *self.contents.values()) if isinstance(each, bytes))


@dataclasses.dataclass
class _Data:
    """Stands for a path to a blob, or with `is_opened` for an open file."""

    blob: Blob
    is_opened: bool = False


@dataclasses.dataclass
class _Tree:
    """Stands for a path to a file or a directory. Each entry has a name, a mode and content, and the root is first."""

    entries: list[tuple[str, int, bytes | Blob]]


class RecentBlobs:
    """The blobs of the large values that were packed last, since many jobs often share one."""

    def __init__(self) -> None:
        self._recent: dict[int, tuple[object, Blob, bytes]] = {}

    def knows(self, value: object) -> bool:
        return id(value) in self._recent

    def describe(self, value: str | bytes) -> tuple[Blob, bytes]:
        if not (found := self._recent.get(id(value))):
            data = inputs.encode(value, "an input") if isinstance(value, str) else value
            found = self._recent[id(value)] = value, blobs.describe(data), data  # Holding the value reserves its id.
            if len(self._recent) > _MAX_REMEMBERED:
                del self._recent[next(iter(self._recent))]
        return found[1:]


class Packer(pickle.Pickler):
    """Packs one value. Unless it `may_block`, it raises `WouldBlock` in place of reading a file or hashing."""

    def __init__(self, recent_blobs: RecentBlobs, *, may_block: bool) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, pickle.HIGHEST_PROTOCOL)
        self._recent_blobs, self._may_block, self._inline = recent_blobs, may_block, 0
        self._contents: dict[Blob, Content] = {}

    def pack(self, name: str, value: object) -> Payload:
        """`name` is that of the argument, or `options` for a mapping of them."""
        try:
            self.dump(self._replace(name, value))
        except (FumehoodError, OSError):  # The usual checks will explain it.
            raise Unportable from None
        return Payload(data if len(data := self._file.getvalue()) < LARGE else self._blob(data), self._contents)

    def persistent_id(self, value: object) -> object:
        return (type(value).__name__, *vars(value).values()) if type(value) in (_Data, _Tree) else None

    def reducer_override(self, value: object) -> Any:
        """Let through only what any node can load. Python's own strings, numbers and containers never come here."""
        if type(value) in (*_WITH_INPUTS, Case, Tolerance, Language, Blob, type) or isinstance(value, PurePath):
            return NotImplemented
        if isinstance(value, str):
            return str, (str.__str__(value),)
        if isinstance(value, Mapping):
            return dict, (dict(value),)
        if isinstance(value, memoryview):
            return bytes, (bytes(value),)
        raise Unportable

    def _replace(self, name: str, value: Any) -> Any:
        """Replace the host's paths and large data. Any other path, such as an argument, is the guest's."""
        if isinstance(value, _WITH_INPUTS):
            own: dict[str, Any] = {
                key: None if each is None else self._replace(key, each) for key, each in vars(value).items()
            }
            return type(value)(**own) if type(value) in _WITH_INPUTS else value
        if name == "options":
            return {key: self._replace(key, each) for key, each in value.items()}
        if name in ("source", "compare") and isinstance(value, os.PathLike):
            self._check_may_block()
            return self._tree(_regular(value).name, value)
        if name == "files" and isinstance(value, Mapping):
            return {key: self._input_file(each) for key, each in value.items()}
        if name == "stdin" and self._is_large(value):
            return _Data(self._blob(value), is_opened=True)
        if name == "cases" and isinstance(value, list | tuple):
            return [self._case(each) if isinstance(each, Case) else each for each in value]
        if name == "cases" and value is not None:  # Another kind of sequence may hold paths too.
            raise Unportable
        return value

    def _case(self, case: Case) -> Case:
        def data(value: Any) -> Any:
            if isinstance(value, os.PathLike):
                self._check_may_block()
                return found if isinstance(found := self._content(_regular(value)), bytes) else _Data(found)
            return _Data(self._blob(value)) if self._is_large(value) else value

        return Case(data(case.stdin), data(case.expected), name=case.name)

    def _input_file(self, value: Any) -> object:
        if isinstance(value, os.PathLike):
            self._check_may_block()
            return self._tree("input", value)
        return _Tree([("input", stat.S_IFREG | 0o644, self._blob(value))]) if self._is_large(value) else value

    def _tree(self, name: str, path: os.PathLike[str]) -> _Tree:
        return _Tree([(each.name, each.mode, self._content(each.content)) for each in inputs.plan_files({name: path})])

    def _content(self, content: Content) -> bytes | Blob:
        if isinstance(content, bytes):
            return content
        if self._fits_inline(content.stat().st_size):
            return content.read_bytes()
        self._contents[blob := blobs.describe_cached(content)] = content.absolute()
        return blob

    def _is_large(self, value: object) -> bool:
        return isinstance(value, (str, *inputs.BYTES)) and not self._fits_inline(len(value))

    def _fits_inline(self, size: int) -> bool:
        fits = size < (LARGE if self._inline < _MAX_INLINE else _TINY)
        self._inline += size * fits
        return fits

    def _blob(self, value: Any) -> Blob:
        if not self._recent_blobs.knows(value):
            self._check_may_block()
        blob, self._contents[blob] = self._recent_blobs.describe(
            value if isinstance(value, str | bytes) else bytes(value)
        )
        return blob

    def _check_may_block(self) -> None:
        if not self._may_block:
            raise WouldBlock


def _regular(path: os.PathLike[str]) -> Path:
    if not os.path.isfile(path):
        raise Unportable
    return Path(path)


class Unpacker:
    """Unpacks the payloads of one job on a node. The files that it makes in `parent` last until it is closed."""

    def __init__(self, cache: blobs.Cache, parent: Path, *, may_block: bool) -> None:
        self._cache, self._parent, self._may_block = cache, parent, may_block
        self._stack, self._count = ExitStack(), 0
        self._directory: Path | None = None

    def unpack(self, wire: bytes | Blob) -> Any:
        try:
            unpickler = pickle.Unpickler(io.BytesIO(wire if isinstance(wire, bytes) else self._link(wire).read_bytes()))
            unpickler.persistent_load = self._load  # type: ignore[method-assign]
            return unpickler.load()
        except FileNotFoundError:
            raise BlobLost("an input was evicted from its node before the job started", "Try again.") from None

    def _load(self, stand_in: tuple[Any, ...]) -> object:
        if stand_in[0] == _Tree.__name__:
            return self._write_tree(stand_in[1])
        _, blob, is_opened = stand_in
        return self._stack.enter_context(self._link(blob).open("rb")) if is_opened else self._link(blob)

    def _new_path(self) -> Path:
        if not self._may_block:
            raise WouldBlock
        if not self._directory:
            self._directory = Path(self._stack.enter_context(tempfile.TemporaryDirectory(dir=self._parent)))
        self._count += 1
        return self._directory / str(self._count)

    def _link(self, blob: Blob) -> Path:
        """The cache evicts no blob that has another link."""
        os.link(self._cache.path_of(blob), path := self._new_path())
        return path

    def _write_tree(self, entries: list[tuple[str, int, bytes | Blob]]) -> Path:
        (root := self._new_path()).mkdir()
        for name, mode, content in entries:
            if stat.S_ISDIR(mode):
                (root / name).mkdir()
            elif isinstance(content, Blob):
                shutil.copyfile(self._cache.path_of(content), root / name)  # A link could not have a mode of its own.
            elif stat.S_ISLNK(mode):
                (root / name).symlink_to(os.fsdecode(content))
            else:
                (root / name).write_bytes(content)
        for name, mode, _ in reversed(entries):
            if not stat.S_ISLNK(mode):
                (root / name).chmod(stat.S_IMODE(mode))
        return root / entries[0][0]

    def close(self) -> None:
        self._stack.close()


class BlobLost(NodeLost):
    """The job has not started, and can be sent again with its blobs."""
