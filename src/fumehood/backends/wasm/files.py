"""A WebAssembly module's input files, as a directory on the host that the module can only read."""

import errno
import os
import posixpath
import shutil
import stat
from collections.abc import Sequence
from pathlib import Path

from fumehood.model.errors import InvalidInput
from fumehood.plugins import File

_MAX_DEPTH = 100  # Python removes a tree by recursion.


def write(root: Path, files: Sequence[File]) -> None:
    """Write the files under `root`, which is both the module's / and its working directory."""
    root.mkdir()
    # Symlinks come last, each in a directory that already exists, so nothing is written through one.
    for file in sorted(files, key=lambda file: stat.S_ISLNK(file.mode)):
        path = root / posixpath.normpath(f"/{file.name}").lstrip("/")
        if file.name.count("/") > _MAX_DEPTH:
            raise InvalidInput(f"{file.name!r:.80} is over {_MAX_DEPTH} directories deep", "Give it another name.")
        try:
            _write(file, path)
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG):
                raise
            raise InvalidInput(f"cannot write {file.name!r}: {error.strerror}", "Give it another name.") from None


def _write(file: File, path: Path) -> None:
    if stat.S_ISDIR(file.mode):
        path.mkdir(parents=True, exist_ok=True)
    elif stat.S_ISLNK(file.mode):
        assert isinstance(file.content, bytes)
        os.symlink(file.content, path)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(file.content, bytes):
            path.write_bytes(file.content)
        else:
            shutil.copyfile(file.content, path)
