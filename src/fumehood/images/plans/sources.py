"""A Dockerfile with all that it reads, either from this host or from an archive that a client sent. This blocks."""

import posixpath
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fumehood._util.progress import Gauge
from fumehood.images.files import layers
from fumehood.images.files.tree import Content, Tree
from fumehood.images.plans import context
from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound
from fumehood.model.image_spec import MAX_SECRET_BYTES, Dockerfile, check_secrets

MAX_UPLOADED_FILES = 200_000

_IGNORE_FILE, _MAX_IGNORE_BYTES = ".dockerignore", 64 << 10


@dataclass(frozen=True)
class Source:
    """`read_matching` returns a tree that has at least those files of the context which some patterns match."""

    path: str
    content: str
    read_matching: Callable[[list[str]], Tree]
    args: Mapping[str, str]
    target: str | None
    secrets: Mapping[str, bytes] = field(repr=False)
    stored_name: Callable[[str], str] = str  # Gives the image that a name in the Dockerfile stands for.


def on_host(file: Dockerfile, secrets: Mapping[str, bytes | Path], max_bytes: int) -> Source:
    content = context.read_text(file.path)
    files = context.Context(file.context, file.path, max_bytes)
    values = {name: _read_secret(name, each) if isinstance(each, Path) else each for name, each in secrets.items()}
    check_secrets(values)
    return Source(str(file.path), content, files.read_matching, file.args, file.target, values)


def _read_secret(name: str, path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_SECRET_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"cannot read the secret {name} from {path}: {error.strerror}", "Check the path.") from None


def unpack(archive: Path, spool: Path, max_bytes: int, gauge: Gauge) -> Tree:
    """Read an uploaded context. Its names and links resolve in memory, so none of them can lead to a host's file."""
    tree = Tree(max_bytes, MAX_UPLOADED_FILES)
    layers.add(tree, gauge.counting(Content.of(archive).chunks()), spool, "the context", whiteouts=False)
    return tree


def read_uploaded(tree: Tree, path: str | None) -> tuple[str, str]:
    """Return the path and the text of the Dockerfile in an uploaded context."""
    path = path or next(filter(tree.find, ("Dockerfile", "Containerfile", "dockerfile")), "Dockerfile")
    name = text.printable(posixpath.normpath(path)[:200])
    if not (node := tree.find(path)) or not node.content:
        raise NotFound(f"the context has no file {name}", "Add it to the archive, or name another Dockerfile.")
    if (data := tree.read(path, context.MAX_TEXT)) is None:
        raise LimitExceeded(f"{name} is over {text.format_size(context.MAX_TEXT)}", "Check that it is the right file.")
    return name, context.decode(data, name)


def drop_ignored(tree: Tree, dockerfile: str) -> None:
    """Remove the two files that Docker's clients send even if `.dockerignore` lists them."""
    if data := tree.read(_IGNORE_FILE, _MAX_IGNORE_BYTES):
        # A pattern with many wildcards could take very long to match.
        lines = (each for each in context.decode(data, _IGNORE_FILE).split("\n") if each.count("*") <= 3)
        ignore = context.Ignore(Path(_IGNORE_FILE), "\n".join(lines))
        for parts in (tree.locate(each, follow=False) for each in (dockerfile, _IGNORE_FILE)):
            if parts and (parent := tree.at(parts[:-1])) and not ignore.choose("/".join(parts))[0]:
                parent.children.pop(parts[-1], None)
