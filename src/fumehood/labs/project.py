"""An uploaded recipe archive, which is treated as hostile input. This blocks."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from fumehood.images.files import archives, layers
from fumehood.images.files.tree import Content, Tree, regular_file, walk
from fumehood.labs import recipe, tarball
from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded

_MAX_TEXT = 1 << 20
_OVERRIDES = [name.replace(".", ".override.") for name in ("compose.yml", "compose.yaml", *tarball.COMPOSE_FILES[2:])]
# The files in which Compose may use a variable.
_COMPOSE_INPUTS = re.compile(r"(?i).*\.(ya?ml|json|env)|\.env.*")


class _RecipeTree(Tree):
    def charge(self, size: int, metadata: int = 0) -> None:
        with suppress(LimitExceeded):
            super().charge(size, metadata)
            if self._files <= tarball.MAX_FILES + 1:
                return
        raise tarball.too_large()


class Project:
    """A recipe's files. Owners and times are dropped, so the same files always give the same archive."""

    def __init__(self, upload: Path) -> None:
        self._tree = tree = _RecipeTree(tarball.MAX_BYTES)
        layers.add(tree, Content.of(upload).chunks(), upload.with_name("spool"), "the recipe", whiteouts=False)
        for _, node in walk(tree.root):
            node.uid, node.gid, node.mtime, node.xattrs = 0, 0, 0, {}
            node.mode &= ~0o7000
        if not (main := next(filter(tree.find, tarball.COMPOSE_FILES), None)):
            raise tarball.no_project("the recipe")
        self.compose_files = [main, *list(filter(tree.find, _OVERRIDES))[:1]]
        for name in filter(tree.find, (*self.compose_files, ".env")):
            tree.put((name,), regular_file(self._read_text(name).encode()))
        self.fields: dict[str, Any] = {}
        if tree.find(recipe.FILE):
            self.fields = text.parse_toml(self._read_text(recipe.FILE), recipe.FILE)
            del tree.root.children[recipe.FILE]  # Learners can read the project, and this may reveal the answers.
        self.recipe = recipe.parse(self.fields)

    def _read_text(self, name: str) -> str:
        if (data := self._tree.read(name, _MAX_TEXT)) is None:
            raise InvalidInput(f"{name} is not a file, or is over {text.format_size(_MAX_TEXT)}", "Check the recipe.")
        return text.decode(data, name)

    def mentioned_variables(self) -> list[str]:
        """Return the variables that Compose may use. The others can differ between forks of one snapshot."""
        words = set()
        for parts, node in walk(self._tree.root):
            if node.content and _COMPOSE_INPUTS.fullmatch(parts[-1]):
                words |= set(re.findall(rb"\w+", b"".join(node.content.chunks())))
        return [name for name in self.recipe.variables if name.encode() in words]

    def write_archive(self, path: Path) -> str:
        """Write the files as a tar archive, and return its SHA-256."""
        digest = hashlib.sha256()
        with path.open("wb") as file:
            for chunk in archives.chunks(list(walk(self._tree.root))[1:]):
                digest.update(chunk)
                file.write(chunk)
        return digest.hexdigest()

    def unpack(self, root: Path) -> None:
        """Write the files to `root` for a build, leaving out symlinks that lead outside it."""
        links = []
        for parts, node in walk(self._tree.root):
            path = root.joinpath(*parts)
            if node.is_directory:
                path.mkdir()
                path.chmod(node.mode & 0o777 | 0o700)
            elif node.content:
                path.write_bytes(b"".join(node.content.chunks()))
                path.chmod(node.mode & 0o777 | 0o400)
            elif node.target:
                path.symlink_to(node.target)
                links.append(path)
        for path in [each for each in links if not Path(os.path.realpath(each)).is_relative_to(os.path.realpath(root))]:
            path.unlink()
