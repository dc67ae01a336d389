"""The initramfs. It is built for each boot, so the guest always runs this version's agent."""

import functools
import hashlib
import stat
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from fumehood._util import platforms
from fumehood.images import dedup
from fumehood.images.runtime import Runtime
from fumehood.model.errors import BackendUnavailable

_PACKAGE = Path(__file__).parent.parent
_PAGE = 4096


@functools.cache
def agent_files() -> dict[str, bytes]:
    sources = sorted(path for part in ("guest", "wire") for path in (_PACKAGE / part).glob("*.py"))
    libraries = sorted(path.with_suffix(".so") for path in (_PACKAGE / "guest").glob("*.c"))
    return {
        "init": (_PACKAGE / "guest/init.sh").read_bytes(),
        "agent/__main__.py": b"from fumehood.guest.main import main\nmain()\n",
        **{f"agent/fumehood/{path.relative_to(_PACKAGE)}": path.read_bytes() for path in sources},
        **{f"agent/fumehood/guest/{path.name}": _library(path) for path in libraries},
    }


def _library(path: Path) -> bytes:
    content = path.read_bytes() if path.exists() else b""
    if platforms.of_elf(content) != platforms.host():
        cause = f"this copy of fumehood was not built for {platforms.host().name} Linux"
        raise BackendUnavailable(cause, f"Install it again on this host, which replaces {path}.")
    return content


@functools.cache
def agent_digest() -> str:
    return hashlib.sha256(b"\0".join(agent_files().values())).hexdigest()


def build(runtime: Runtime, image_digests: Mapping[str, str]) -> bytes:
    files = {"shared_files": "\n".join([*dedup.shared(runtime.digests, image_digests), ""]).encode()}
    return archive(early_files(runtime) | files | agent_files(), empty_directories=("dev", "runtime"))


def early_files(runtime: Runtime) -> dict[str, bytes]:
    paths = (path for path in runtime.early_files.rglob("*") if path.is_file())
    return {str(path.relative_to(runtime.early_files)): path.read_bytes() for path in paths}


def archive(files: Mapping[str, bytes], empty_directories: tuple[str, ...]) -> bytes:
    """Return an uncompressed cpio archive in the kernel's "newc" format."""
    parents = {str(parent) for name in files for parent in PurePosixPath(name).parents} - {"."}
    entries = [(name, stat.S_IFDIR | 0o755, b"") for name in sorted({*parents, *empty_directories})]
    entries += [(name, stat.S_IFREG | 0o755, content) for name, content in files.items()]
    data = bytearray()
    for inode, (name, mode, content) in enumerate([*entries, ("TRAILER!!!", 0, b"")]):
        path = name.encode() + b"\0"
        fields = (inode, mode, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(path), 0)
        for part in (b"070701" + b"".join(b"%08x" % field for field in fields) + path, content):
            data += part
            data += bytes(-len(data) % 4)
    # QEMU's microvm loads this at the top of memory, over the ACPI tables that SeaBIOS has put in the last page. It
    # leaves that page alone only if the size is a whole number of pages. The tables for 32 processors fit in it.
    return bytes(data) + bytes(-len(data) % _PAGE)
