"""An image as one archive, which is both an OCI layout and what `docker load` reads. This blocks."""

import gzip
import hashlib
import json
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fumehood._util.progress import Gauge
from fumehood.images import names
from fumehood.images.files import archives, disks
from fumehood.images.files.tree import Content, Node, Tree, walk
from fumehood.images.image import StoredImage
from fumehood.images.oci import layouts, manifests

_MEDIA = "application/vnd.oci.image"


def fill(archive: Tree, image: StoredImage, scratch: Path, gauge: Gauge, *, is_compressed: bool = True) -> None:
    """The archive's content is kept in `scratch`."""

    def add(name: str, path: Path) -> Content:
        content = Content(path, 0, path.stat().st_size)
        archive.put(
            tuple((name or f"blobs/sha256/{content.sha256()}").split("/")), Node(stat.S_IFREG | 0o644, content=content)
        )
        return content

    def describe(kind: str, path: Path) -> dict[str, Any]:
        content = add("", path)
        return {"mediaType": kind, "digest": f"sha256:{content.sha256()}", "size": content.size}

    def written(name: str, document: object) -> Path:
        (scratch / name).write_text(json.dumps(document))
        return scratch / name

    plain = hashlib.sha256()
    path = scratch / "layer"
    with gzip.GzipFile(path, "wb", compresslevel=1, mtime=0) if is_compressed else path.open("wb") as file:
        for piece in _layer(image, scratch / "spool", gauge):
            plain.update(piece)
            file.write(piece)
    layer = describe(f"{_MEDIA}.layer.v1.tar{'+gzip' * is_compressed}", path)
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{plain.hexdigest()}"]}
    document = {"architecture": "amd64", "os": "linux", "config": image.configuration.to_oci(), "rootfs": rootfs}
    config = describe(f"{_MEDIA}.config.v1+json", written("config", document))
    manifest = {"schemaVersion": 2, "mediaType": manifests.MANIFEST, "config": config, "layers": [layer]}
    tag = f"fumehood/{image.name[1:]}:latest" if image.name.startswith("@") else image.name
    top = describe(manifests.MANIFEST, written("manifest", manifest))
    top["annotations"] = dict(zip(layouts.NAME_ANNOTATIONS, (tag, names.parse(tag).tag), strict=True))
    config_path, layer_path = (f"blobs/{each['digest'].replace(':', '/')}" for each in (config, layer))
    for name, content in {
        "oci-layout": {"imageLayoutVersion": "1.0.0"},
        "index.json": {"schemaVersion": 2, "mediaType": manifests.INDEX, "manifests": [top]},
        "manifest.json": [{"Config": config_path, "RepoTags": [] if "@" in tag else [tag], "Layers": [layer_path]}],
    }.items():
        add(name, written(name, content))


def _layer(image: StoredImage, spool: Path, gauge: Gauge) -> Iterator[bytes]:
    disks.add(tree := Tree(1 << 62), image.disk, spool, gauge)
    gauge.expect(spool.stat().st_size)
    return gauge.counting(archives.pieces(walk(tree.root)))
