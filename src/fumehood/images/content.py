"""The digest of an image's content. Unlike the disk's bytes, it is the same on every host that has the image."""

import hashlib
import json
import tarfile
from pathlib import Path

from fumehood._util import progress
from fumehood._util.progress import Gauge
from fumehood.images.files import disks
from fumehood.images.files.tree import CHUNK_SIZE
from fumehood.images.gc import DIGESTS
from fumehood.images.image import StoredImage
from fumehood.model.errors import BuildFailed
from fumehood.storage.store import Record, Store


async def digest(store: Store, image: StoredImage, *, cache: bool = True) -> str:
    """Return the image's digest. With `cache`, read the disk again only if its size or mtime has changed."""

    async def read(_: Path | None = None) -> Record:
        files = await progress.working(f"Hashing {image.name}", lambda gauge: _hash_files(image.disk, gauge))
        return {"files": files, "disks": [image.disk_id]}

    with store.explaining_errors():
        status = image.disk.stat()
        name = f"{image.disk_id}-{status.st_size}-{status.st_mtime_ns}"
        record = (await store.ensure(DIGESTS, name, read)).record if cache else await read()
    start = image.configuration.start
    return f"sha256:{_hash_value([record['files'], image.env, image.user, image.workdir, start])}"


def _hash_value(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _hash_files(disk: Path, gauge: Gauge) -> str:
    """Hash each file's type, mode, owner, xattrs and content. Ignore times, and /dev, /proc and /sys."""
    entries: dict[str, object] = {}
    try:
        with disks.as_tar(disk) as stream, tarfile.open(fileobj=stream, mode="r|", bufsize=1 << 16) as archive:
            for member in archive:
                content = hashlib.sha256()
                if member.isreg() and (file := archive.extractfile(member)):
                    while chunk := file.read(CHUNK_SIZE):
                        content.update(chunk)
                        gauge.advance(len(chunk))
                xattrs = {name: value for name, value in member.pax_headers.items() if name.startswith("SCHILY.xattr.")}
                kind = "file" if member.isreg() else member.type.decode()
                entry = [kind, member.mode, member.uid, member.gid, xattrs, member.linkname, content.hexdigest()]
                entries[_normalize(member.name)] = entries[_normalize(member.linkname)] if member.islnk() else entry
    except (tarfile.TarError, KeyError) as error:
        raise BuildFailed(f"the disk {disk} is damaged: {error}", "Pull, import or build it again.") from None
    return _hash_value({name: each for name, each in entries.items() if name.split("/")[0] not in ("", *disks.COVERED)})


def _normalize(name: str) -> str:
    return "" if name == "." else name.removeprefix("./").strip("/")
