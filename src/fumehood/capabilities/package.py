"""Read a capability from disk: its manifest, the files that the manifest names, and its signature if it has one."""

import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from fumehood.agent_client.messages import FileStatus
from fumehood.capabilities import checker, dsse, manifest
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.workspace.ignore import Ignore

MAX_BYTES, MAX_FILES = 64 << 20, 5000
_MANIFEST_NAMES = ("capability.toml", "capability.json")

ManifestSource = Mapping[str, Any] | str | os.PathLike[str]

_ALWAYS_IGNORED = (".git", "__pycache__/", ".DS_Store", ".gitignore", ".fumehoodignore")


class Package(NamedTuple):
    """A capability before it is added. `attached` maps relative paths to contents, and `name` is used in errors."""

    fields: dict[str, Any]
    attached: dict[str, bytes]
    signature: Mapping[str, Any] | None = None
    name: str = "the manifest"


@contextmanager
def prefix_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (InvalidInput, NotFound, LimitExceeded) as error:
        raise type(error)(f"{name}: {error.cause}", error.hint) from None


def manifest_path(source: object) -> Path:
    path: Path = checks.checked("the manifest", checks.host_path, source)
    found = (path / name for name in _MANIFEST_NAMES if (path / name).exists())
    return next(found, path / _MANIFEST_NAMES[0]) if path.is_dir() else path


def signature_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.sig")


def read(
    source: ManifestSource,
    directory: object = None,
    signature: dsse.EnvelopeSource | None = None,
    *,
    signed: bool = True,
) -> Package:
    """Read a package. Paths are relative to `directory` (by default the manifest's), and may not lead out of it."""
    path = None if isinstance(source, Mapping) else manifest_path(source)
    fields = dict(source) if isinstance(source, Mapping) else _parse_file(manifest_path(source))
    root = checks.checked("directory", checks.host_path, directory) if directory else path and path.parent
    excluded = [path, signature_path(path)] if path else []
    if signed and signature is None and path and signature_path(path).exists():
        signature = signature_path(path)
    if isinstance(fields.get("source_path"), os.PathLike):
        fields["source_path"] = os.fspath(fields["source_path"])
    with prefix_errors(name := str(path or "the manifest")):
        parsed, collector = manifest.parse(fields), _FileCollector(root, excluded)
        if parsed.source_path:
            fields["source_path"] = collector.add("source_path", parsed.source_path.replace("\\", "/"))
        for each in sorted(set(parsed.files) - set(parsed.host_files)):
            collector.add("files", each)
    return Package(fields, collector.files, None if signature is None else dsse.load(signature, "the signature"), name)


def _parse_file(path: Path) -> dict[str, Any]:
    with inputs.open_host_file(path) as file:
        data = file.read(2 * MAX_BYTES + 1)
    if len(data) > 2 * MAX_BYTES:
        raise LimitExceeded(f"{path} is over {text.format_size(2 * MAX_BYTES)}", "Put large data in the image.")
    content = text.decode(data, str(path))
    if not content.lstrip().startswith("{") and path.suffix.lower() != ".json":
        return text.parse_toml(content, str(path))
    try:
        fields = checker.parse(content)
    except ValueError as error:
        raise InvalidInput(f"{path} is not JSON: {error}", "Fix it, or use TOML, which allows comments.") from None
    if not isinstance(fields, dict):
        raise InvalidInput(f"{path} is not a JSON object", "`fumehood capability init` writes a manifest.")
    return fields


def check_size(count: int, size: int) -> None:
    if count > MAX_FILES or size > MAX_BYTES:
        cause = f"a capability has at most {MAX_FILES} files, of {text.format_size(MAX_BYTES)} in all"
        raise LimitExceeded(cause, "Put dependencies in its image, and name the rest in .fumehoodignore.")


class _FileCollector:
    """Reads files below a root. As in a workspace, files that git would ignore are left out."""

    def __init__(self, root: Path | None, excluded: list[Path]) -> None:
        self._root, self._excluded = root, excluded
        self.files: dict[str, bytes] = {}
        self._size = 0

    def add(self, field: str, relative: str) -> str:
        """Add a file or a directory, and return its normalized path relative to the root."""
        if self._root is None:
            raise InvalidInput(f"{field} names a file, and there is no directory", "Pass directory= to find it in.")
        path = Path(os.path.normpath(self._root / relative))
        if not path.is_relative_to(self._root):
            hint = "Keep it beside the manifest, or give a directory that has both."
            raise InvalidInput(f"{field} leads out of {self._root}", hint)
        name, ignore = path.relative_to(self._root).as_posix(), Ignore(self._root, _ALWAYS_IGNORED)
        for parent in reversed(Path(name).parents):
            ignore.read_rules(parent.as_posix())
        try:
            self._add(path, name, ignore)
        except OSError as error:
            raise inputs.unreadable(Path(error.filename or path), error) from None
        return name

    def _add(self, path: Path, name: str, ignore: Ignore, *, is_named: bool = True) -> None:
        assert self._root is not None
        if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(self._root)):
            raise InvalidInput(f"the link {name} leads out of {self._root}", "Replace it with a copy.")
        status = path.stat()
        if stat.S_ISREG(status.st_mode):
            check_size(len(self.files) + 1, self._size + status.st_size)
            self.files[name] = path.read_bytes()
            self._size += status.st_size
        elif stat.S_ISDIR(status.st_mode) and (is_named or not path.is_symlink()):
            ignore.read_rules(name)
            for child in sorted(set(path.iterdir()).difference(self._excluded)):
                child_name = child.relative_to(self._root).as_posix()
                if ignore.keeps(child_name, FileStatus(child.lstat().st_mode, 0, 0)):
                    self._add(child, child_name, ignore, is_named=False)
        else:
            raise InvalidInput(f"{name} is neither a file nor a real directory", "Name it in .fumehoodignore.")
