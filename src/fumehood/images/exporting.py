"""Export an image or the runtime as an archive, for example for a host with no network."""

import gzip
import hashlib
import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fumehood._util import durability, platforms, progress
from fumehood._util.progress import Gauge
from fumehood.images import image, names, runtime
from fumehood.images.files import archives, directories, disks
from fumehood.images.files.tree import Content, Tree, regular_file, walk
from fumehood.images.oci import layouts, manifests
from fumehood.model.errors import InvalidInput
from fumehood.storage.store import FORMAT, RECORD, Record, Store

RUNTIME = "@runtime"

_MEDIA = "application/vnd.oci.image"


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
                add_image(archive, image.of(entry), Path(scratch), gauge, made_on=platforms.of_record(entry.record))
            with open(written := Path(scratch, "archive"), "wb") as file:
                file.writelines(gauge.counting(archives.chunks(list(walk(archive.root))[1:])))
                file.flush()
                os.fsync(file.fileno())
            written.replace(target)
            durability.sync_directory(target.parent)

    if target.exists() and not target.is_file():
        raise InvalidInput(f"{target} is not a file", "Name the archive, such as image.tar.")
    try:
        await progress.working(f"Exporting {name}", work)
    except OSError as error:
        hint = "Check that its directory exists, and has room for about three times the image."
        raise InvalidInput(f"cannot write {target}: {error.strerror}", hint) from None


class Blobs(NamedTuple):
    """The descriptors of one image's parts in an archive."""

    manifest: dict[str, Any]
    config: dict[str, Any]
    layer: dict[str, Any]


def add_image(
    archive: Tree,
    stored: image.StoredImage,
    scratch: Path,
    gauge: Gauge,
    *,
    is_compressed: bool = True,
    made_on: platforms.Architecture | None = None,
) -> None:
    """Make `archive` both an OCI layout and input for `docker load`. Its files are kept in `scratch`. This blocks."""
    blobs = add_blobs(archive, stored, scratch, gauge, is_compressed=is_compressed, made_on=made_on)
    add_index(
        archive, [(blobs, [f"fumehood/{stored.name[1:]}:latest" if stored.name.startswith("@") else stored.name])]
    )


def add_blobs(
    archive: Tree,
    stored: image.StoredImage,
    scratch: Path,
    gauge: Gauge,
    *,
    is_compressed: bool = True,
    made_on: platforms.Architecture | None = None,
) -> Blobs:
    def add_blob(media_type: str, source: Path | bytes) -> dict[str, Any]:
        content = Content.of(source)
        archive.put(("blobs", "sha256", digest := content.sha256()), regular_file(source))
        return {"mediaType": media_type, "digest": f"sha256:{digest}", "size": content.size}

    disks.add(tree := Tree(), stored.disk, spool := scratch / "spool", gauge)
    gauge.expect(spool.stat().st_size)
    diff_id, path = hashlib.sha256(), scratch / "layer"
    with gzip.GzipFile(path, "wb", compresslevel=1, mtime=0) if is_compressed else path.open("wb") as file:
        for chunk in gauge.counting(archives.chunks(walk(tree.root))):
            diff_id.update(chunk)
            file.write(chunk)
    layer = add_blob(f"{_MEDIA}.layer.v1.tar{'+gzip' * is_compressed}", path)
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{diff_id.hexdigest()}"]}
    architecture = (made_on or platforms.host()).debian
    document = {"architecture": architecture, "os": "linux", "config": stored.configuration.to_oci(), "rootfs": rootfs}
    config = add_blob(f"{_MEDIA}.config.v1+json", json.dumps(document).encode())
    manifest = {"schemaVersion": 2, "mediaType": manifests.MANIFEST, "config": config, "layers": [layer]}
    return Blobs(add_blob(manifests.MANIFEST, json.dumps(manifest).encode()), config, layer)


def add_index(archive: Tree, images: Sequence[tuple[Blobs, Sequence[str]]]) -> None:
    """List the images of an archive, each with its names."""
    index, for_docker = list[object](), list[object]()
    for (manifest, config, layer), tags in images:
        annotations = (dict(zip(layouts.NAME_ANNOTATIONS, (tag, names.parse(tag).tag), strict=True)) for tag in tags)
        index += [manifest | {"annotations": each} for each in annotations] or [manifest]
        config_path, layer_path = (f"blobs/{each['digest'].replace(':', '/')}" for each in (config, layer))
        for_docker.append(
            {"Config": config_path, "RepoTags": [t for t in tags if "@" not in t], "Layers": [layer_path]}
        )
    for name, content in {
        "oci-layout": {"imageLayoutVersion": "1.0.0"},
        "index.json": {"schemaVersion": 2, "mediaType": manifests.INDEX, "manifests": index},
        "manifest.json": for_docker,
    }.items():
        archive.put((name,), regular_file(json.dumps(content).encode()))


def unpack_runtime(archive: Tree, directory: Path) -> Record:
    """Unpack an exported runtime. It is trusted like fumehood's own code, so the checks only catch accidents."""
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
    platforms.require(platforms.of_record(record), "that runtime", f"Export {RUNTIME} on a host like this one.")
    for name, node in files.items():
        assert node.content is not None
        (path := directory / name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.writelines(node.content.chunks())
        path.chmod(node.mode & 0o755)
    return dict(record)
