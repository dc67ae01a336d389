"""Archives for a machine with no network: of an image, or of the runtime that every sandbox needs too."""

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
    """It appears whole or not at all."""
    entry = runtime.find(store) if name == RUNTIME else image.existing(store, name)
    assert entry is not None

    def work(gauge: Gauge) -> None:
        with tempfile.TemporaryDirectory(prefix=f".{target.name[:100]}-", dir=target.parent) as scratch:
            archive = Tree(1 << 62)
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
    """It is trusted, as fumehood's own code is. The checks are against a wrong or a cut file."""
    wrong = InvalidInput("that is not a runtime for this fumehood", f"Export {RUNTIME} again, with the same version.")
    try:
        record = manifests.load(archive.read(RECORD, manifests.MAX_DOCUMENT), RECORD)
    except InvalidInput:
        raise wrong from None
    files = {"/".join(place): node for place, node in walk(archive.root) if node.content and place != (RECORD,)}
    sizes = {name: node.size for name, node in files.items()}
    if not isinstance(record, dict) or (record.get("format"), record.get("sizes")) != (FORMAT, sizes):
        raise wrong
    if not {"vmlinux", "runtime.squashfs"} <= sizes.keys():
        raise wrong
    for name, node in files.items():
        assert node.content is not None
        (path := directory / name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.writelines(node.content.pieces())
        path.chmod(node.mode & 0o755)
    return record
