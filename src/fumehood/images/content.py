"""A digest of what is in an image. It is the same wherever that image is pulled or imported, as its disk is not."""

import hashlib
import json
import tarfile
from pathlib import Path

from fumehood._util import progress
from fumehood._util.progress import Gauge
from fumehood.images.files import disks
from fumehood.images.files.tree import PIECE
from fumehood.images.gc import DIGESTS
from fumehood.images.image import StoredImage
from fumehood.model.errors import BuildFailed
from fumehood.storage.store import Record, Store


async def digest(store: Store, image: StoredImage, *, cache: bool = True) -> str:
    """With `cache`, a disk is read again only if its size or its time has changed."""

    async def read(_: Path | None = None) -> Record:
        files = await progress.working(f"Hashing {image.name}", lambda gauge: _of_files(image.disk, gauge))
        return {"files": files, "disks": [image.disk_id]}

    with store.explaining_errors():
        status = image.disk.stat()
        name = f"{image.disk_id}-{status.st_size}-{status.st_mtime_ns}"
        record = (await store.ensure(DIGESTS, name, read)).record if cache else await read()
    start = image.configuration.start
    return f"sha256:{_of_value([record['files'], image.env, image.user, image.workdir, start])}"


def _of_value(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _of_files(disk: Path, gauge: Gauge) -> str:
    """Each name's kind, mode, owner, attributes and content. Times are left out, and so is what a sandbox covers."""
    found: dict[str, object] = {}
    try:
        with disks.as_tar(disk) as stream, tarfile.open(fileobj=stream, mode="r|", bufsize=1 << 16) as archive:
            for member in archive:
                content = hashlib.sha256()
                if member.isreg() and (file := archive.extractfile(member)):
                    while piece := file.read(PIECE):
                        content.update(piece)
                        gauge.advance(len(piece))
                xattrs = {name: value for name, value in member.pax_headers.items() if name.startswith("SCHILY.xattr.")}
                kind = "file" if member.isreg() else member.type.decode()
                own = [kind, member.mode, member.uid, member.gid, xattrs, member.linkname, content.hexdigest()]
                found[_plain(member.name)] = found[_plain(member.linkname)] if member.islnk() else own
    except (tarfile.TarError, KeyError) as error:
        raise BuildFailed(f"the disk {disk} is damaged: {error}", "Pull, import or build it again.") from None
    return _of_value({name: each for name, each in found.items() if name.split("/")[0] not in ("", *disks.COVERED)})


def _plain(name: str) -> str:
    return "" if name == "." else name.removeprefix("./").strip("/")
