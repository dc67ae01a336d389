"""What an author hands over: a manifest, the files beside it that it names, and perhaps a signature."""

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
USUAL_NAMES = ("capability.toml", "capability.json")

Given = Mapping[str, Any] | str | os.PathLike[str]

_LITTER = (".git", "__pycache__/", ".DS_Store", ".gitignore", ".fumehoodignore")


class Package(NamedTuple):
    """`attached` has each file by its path from the manifest. `name` is for errors."""

    fields: dict[str, Any]
    attached: dict[str, bytes]
    signature: Mapping[str, Any] | None = None
    name: str = "the manifest"


@contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (InvalidInput, NotFound, LimitExceeded) as error:
        raise type(error)(f"{name}: {error.cause}", error.hint) from None


def manifest_at(given: object) -> Path:
    path: Path = checks.checked("the manifest", checks.host_path, given)
    found = (path / name for name in USUAL_NAMES if (path / name).exists())
    return next(found, path / USUAL_NAMES[0]) if path.is_dir() else path


def signature_beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.sig")


def read(
    given: Given, directory: object = None, signature: dsse.Given | None = None, *, signed: bool = True
) -> Package:
    """Paths lead from `directory`, by default the manifest's own, and never out of it: the manifest is a stranger's."""
    path = None if isinstance(given, Mapping) else manifest_at(given)
    fields = dict(given) if isinstance(given, Mapping) else _parse_file(manifest_at(given))
    top = checks.checked("directory", checks.host_path, directory) if directory else path and path.parent
    own = [path, signature_beside(path)] if path else []
    if signed and signature is None and path and signature_beside(path).exists():
        signature = signature_beside(path)
    if isinstance(fields.get("source_path"), os.PathLike):
        fields["source_path"] = os.fspath(fields["source_path"])
    with blaming(name := str(path or "the manifest")):
        parsed, gathering = manifest.parse(fields), _Gathering(top, own)
        if parsed.source_path:
            fields["source_path"] = gathering.take("source_path", parsed.source_path.replace("\\", "/"))
        for each in sorted(set(parsed.files) - set(parsed.host_files)):
            gathering.take("files", each)
    return Package(fields, gathering.files, None if signature is None else dsse.load(signature, "the signature"), name)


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
        raise InvalidInput(
            f"{path} is not JSON: {error}", "Mend that, or write it in TOML, which has comments."
        ) from None
    if not isinstance(fields, dict):
        raise InvalidInput(f"{path} is not a JSON object", "`fumehood capability init` writes a manifest.")
    return fields


def check_size(count: int, size: int) -> None:
    if count > MAX_FILES or size > MAX_BYTES:
        cause = f"a capability has at most {MAX_FILES} files, of {text.format_size(MAX_BYTES)} in all"
        raise LimitExceeded(cause, "Put dependencies in its image, and name the rest in .fumehoodignore.")


class _Gathering:
    """A directory is taken less what git would ignore, as a workspace is."""

    def __init__(self, top: Path | None, left_out: list[Path]) -> None:
        self._top, self._left_out = top, left_out
        self.files: dict[str, bytes] = {}
        self._size = 0

    def take(self, field: str, spelling: str) -> str:
        """Returns its path from the top."""
        if self._top is None:
            raise InvalidInput(f"{field} names a file, and there is no directory", "Give directory=, to find it in.")
        path = Path(os.path.normpath(self._top / spelling))
        if not path.is_relative_to(self._top):
            hint = "Keep it beside the manifest, or give a directory that has both."
            raise InvalidInput(f"{field} leads out of {self._top}", hint)
        name, ignore = path.relative_to(self._top).as_posix(), Ignore(self._top, _LITTER)
        for above in reversed(Path(name).parents):
            ignore.read_rules(above.as_posix())
        try:
            self._take(path, name, ignore)
        except OSError as error:
            raise inputs.unreadable(Path(error.filename or path), error) from None
        return name

    def _take(self, path: Path, name: str, ignore: Ignore, *, is_named: bool = True) -> None:
        assert self._top is not None
        if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(self._top)):
            raise InvalidInput(f"the link {name} leads out of {self._top}", "Put a copy in its place.")
        status = path.stat()
        if stat.S_ISREG(status.st_mode):
            check_size(len(self.files) + 1, self._size + status.st_size)
            self.files[name] = path.read_bytes()
            self._size += status.st_size
        elif stat.S_ISDIR(status.st_mode) and (is_named or not path.is_symlink()):
            ignore.read_rules(name)
            for child in sorted(set(path.iterdir()).difference(self._left_out)):
                below = child.relative_to(self._top).as_posix()
                if ignore.keeps(below, FileStatus(child.lstat().st_mode, 0, 0)):
                    self._take(child, below, ignore, is_named=False)
        else:
            raise InvalidInput(f"{name} is neither a file nor a real directory", "Name it in .fumehoodignore.")
