"""Pack a recipe's directory into the tar archive that a server accepts. This blocks, and works on any platform."""

import io
import os
import stat
import tarfile
from pathlib import Path

from fumehood.agent_client.messages import FileStatus
from fumehood.model import text
from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.workspace.ignore import Ignore

MAX_BYTES, MAX_FILES = 64 << 20, 5000
# In the order in which Compose looks for them.
COMPOSE_FILES = ("compose.yaml", "compose.yml", "docker-compose.yml", "docker-compose.yaml")

# .gitignore is not used, because it often excludes the project's .env.
_IGNORE = ".fumehoodignore"


def too_large() -> LimitExceeded:
    cause = f"a recipe has at most {MAX_FILES} files, of {text.format_size(MAX_BYTES)} in all"
    return LimitExceeded(cause, f"Put large data in an image, and name the rest in {_IGNORE}.")


def no_project(where: object) -> NotFound:
    return NotFound(f"there is no {COMPOSE_FILES[0]} in {where}", "Give the directory of a Compose project.")


def pack(root: Path) -> bytes:
    if not any((root / name).exists() for name in COMPOSE_FILES):
        raise no_project(root)
    ignore, packed = Ignore(root, [".git", ".DS_Store"], [_IGNORE]), io.BytesIO()
    pending, count, size = [root], 0, 0
    try:
        with tarfile.open(fileobj=packed, mode="w") as archive:
            while pending:
                ignore.read_rules((directory := pending.pop()).relative_to(root).as_posix())
                for path in sorted(directory.iterdir()):
                    name, status = path.relative_to(root).as_posix(), path.lstat()
                    if ignore.keeps(name, FileStatus(status.st_mode, 0, 0)):
                        member = _member(root, name, status)
                        if (count := count + 1) > MAX_FILES or (size := size + member.size) > MAX_BYTES:
                            raise too_large()
                        archive.addfile(member, io.BytesIO(path.read_bytes()) if member.isreg() else None)
                        pending += [path] if member.isdir() else []
    except OSError as error:
        raise inputs.unreadable(Path(error.filename or root), error) from None
    return packed.getvalue()


def _member(root: Path, name: str, status: os.stat_result) -> tarfile.TarInfo:
    member = tarfile.TarInfo(name)
    member.mode = stat.S_IMODE(status.st_mode)
    if stat.S_ISREG(status.st_mode):
        member.size = status.st_size
    elif stat.S_ISDIR(status.st_mode):
        member.type = tarfile.DIRTYPE
    elif stat.S_ISLNK(status.st_mode):
        target, link = Path(os.path.realpath(root / name)), Path(os.path.realpath(root), name)
        if not target.is_relative_to(os.path.realpath(root)):
            raise InvalidInput(f"the link {name} leads out of {root}", "Replace it with a copy.")
        member.type, member.linkname = tarfile.SYMTYPE, Path(os.path.relpath(target, link.parent)).as_posix()
    else:
        raise InvalidInput(f"{name} is not a file, a directory or a link", f"Name it in {_IGNORE}.")
    return member
