"""A recipe's files as they were sent, which is hostile input. This blocks."""

import hashlib
import os
import re
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

from fumehood.images.files import archives, layers
from fumehood.images.files.tree import Content, Node, Tree, walk
from fumehood.labs import packing, recipe
from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded

_MAX_TEXT = 1 << 20
_OVERRIDES = [name.replace(".", ".override.") for name in ("compose.yml", "compose.yaml", *packing.COMPOSE_FILES[2:])]
# Whatever Compose may take a variable from.
_SETTINGS = re.compile(r"(?i).*\.(ya?ml|json|env)|\.env.*")


class _Bounded(Tree):
    def charge(self, size: int, metadata: int = 0) -> None:
        with suppress(LimitExceeded):
            super().charge(size, metadata)
            if self._files <= packing.MAX_FILES + 1:
                return
        raise packing.too_large()


class Project:
    """The same files give the same archive, whoever owned them and whenever they were written."""

    def __init__(self, upload: Path) -> None:
        self._tree = tree = _Bounded(packing.MAX_BYTES)
        pieces = Content(upload, 0, upload.stat().st_size).pieces()
        layers.add(tree, pieces, upload.with_name("spool"), "the recipe", whiteouts=False)
        for _, node in walk(tree.root):
            node.uid, node.gid, node.mtime, node.xattrs = 0, 0, 0, {}
            node.mode &= ~0o7000
        if not (main := next(filter(tree.find, packing.COMPOSE_FILES), None)):
            raise packing.no_project("the recipe")
        self.compose_files = [main, *list(filter(tree.find, _OVERRIDES))[:1]]
        for name in filter(tree.find, (*self.compose_files, ".env")):
            plain = self._text(name).encode()
            tree.put((name,), Node(stat.S_IFREG | 0o644, content=Content(upload, 0, len(plain), plain)))
        self.fields: dict[str, Any] = {}
        if tree.find(recipe.FILE):
            self.fields = text.parse_toml(self._text(recipe.FILE), recipe.FILE)
            del tree.root.children[recipe.FILE]  # It may say how flags are made, and a learner may see the project.
        self.recipe = recipe.parse(self.fields)

    def _text(self, name: str) -> str:
        if (data := self._tree.read(name, _MAX_TEXT)) is None:
            raise InvalidInput(f"{name} is not a file, or is over {text.format_size(_MAX_TEXT)}", "Check the recipe.")
        return text.decode(data, name)

    def mentioned_variables(self) -> list[str]:
        """Only these can shape the containers. The rest may differ among the forks of one snapshot."""
        words = set()
        for place, node in walk(self._tree.root):
            if node.content and _SETTINGS.fullmatch(place[-1]):
                words |= set(re.findall(rb"\w+", b"".join(node.content.pieces())))
        return [name for name in self.recipe.variables if name.encode() in words]

    def write_archive(self, path: Path) -> str:
        """Returns its digest."""
        digest = hashlib.sha256()
        with path.open("wb") as file:
            for piece in archives.pieces(list(walk(self._tree.root))[1:]):
                digest.update(piece)
                file.write(piece)
        return digest.hexdigest()

    def unpack(self, top: Path) -> None:
        """For builds. A link that would lead out is left out."""
        links = []
        for place, node in walk(self._tree.root):
            path = top.joinpath(*place)
            if node.is_directory:
                path.mkdir()
                path.chmod(node.mode & 0o777 | 0o700)
            elif node.content:
                path.write_bytes(b"".join(node.content.pieces()))
                path.chmod(node.mode & 0o777 | 0o400)
            elif node.target:
                path.symlink_to(node.target)
                links.append(path)
        for path in [each for each in links if not Path(os.path.realpath(each)).is_relative_to(os.path.realpath(top))]:
            path.unlink()
