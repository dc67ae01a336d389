"""Archives of an image or of the runtime, for a machine with no network."""

import os
import tempfile
from pathlib import Path

from fumehood._util import progress
from fumehood._util.progress import Gauge
from fumehood.images import image, runtime
from fumehood.images.files import archives, directories
from fumehood.images.files.tree import Tree, walk
from fumehood.images.oci import exporting, manifests
from fumehood.model.errors import InvalidInput
from fumehood.storage.store import FORMAT, RECORD, Record, Store

RUNTIME = "@runtime"


async def export(store: Store, name: str, target: Path) -> None:
    """Write an image, or the runtime, to `target` atomically."""
    entry = runtime.find(store) if name == RUNTIME else image.existing(store, name)
    assert entry is not None

    def work(gauge: Gauge) -> None:
        with tempfile.TemporaryDirectory(prefix=f".{target.name[:100]}-", dir=target.parent) as scratch:
            archive = Tree()
            if name == RUNTIME:
                directories.add(archive, entry.path)
            else:
                exporting.fill(archive, image.of(entry), Path(scratch), gauge)
            with open(written := Path(scratch, "archive"), "wb") as file:
                file.writelines(gauge.counting(archives.pieces(list(walk(archive.root))[1:])))
                file.flush()
                os.fsync(file.fileno())
            written.replace(target)

    if target.exists() and not target.is_file():
        raise InvalidInput(f"{target} is not a file", "Name the archive, such as image.tar.")
    try:
        await progress.working(f"Exporting {name}", work)
    except OSError as error:
        hint = "Check that its directory exists, and has room for about three times the image."
        raise InvalidInput(f"cannot write {target}: {error.strerror}", hint) from None


def take_runtime(archive: Tree, directory: Path) -> Record:
    """Unpack an exported runtime. It is trusted like fumehood's own code: the checks only catch a wrong or cut file."""
    invalid = InvalidInput("that is not a runtime for this fumehood", f"Export {RUNTIME} again, with the same version.")
    try:
        record = manifests.load(archive.read(RECORD, manifests.MAX_DOCUMENT), RECORD)
    except InvalidInput:
        raise invalid from None
    files = {"/".join(parts): node for parts, node in walk(archive.root) if node.content and parts != (RECORD,)}
    sizes = {name: node.size for name, node in files.items()}
    is_complete = isinstance(record, dict) and (record.get("format"), record.get("sizes")) == (FORMAT, sizes)
    if not is_complete or not {"vmlinux", "runtime.squashfs"} <= sizes.keys():
        raise invalid
    for name, node in files.items():
        assert node.content is not None
        (path := directory / name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.writelines(node.content.pieces())
        path.chmod(node.mode & 0o755)
    return dict(record)
