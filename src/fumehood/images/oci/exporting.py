"""Export an image as one archive that is both an OCI layout and valid input for `docker load`. This blocks."""

import gzip
import hashlib
import json
from pathlib import Path
from typing import Any

from fumehood._util.progress import Gauge
from fumehood.images import names
from fumehood.images.files import archives, disks
from fumehood.images.files.tree import Content, Tree, regular_file, walk
from fumehood.images.image import StoredImage
from fumehood.images.oci import layouts, manifests

_MEDIA = "application/vnd.oci.image"


def fill(archive: Tree, image: StoredImage, scratch: Path, gauge: Gauge, *, is_compressed: bool = True) -> None:
    """Add the image to `archive`, whose nodes then refer to files in `scratch`."""

    def add_blob(media_type: str, source: Path | bytes) -> dict[str, Any]:
        content = Content.of(source)
        archive.put(("blobs", "sha256", digest := content.sha256()), regular_file(source))
        return {"mediaType": media_type, "digest": f"sha256:{digest}", "size": content.size}

    disks.add(tree := Tree(), image.disk, spool := scratch / "spool", gauge)
    gauge.expect(spool.stat().st_size)
    diff_id, path = hashlib.sha256(), scratch / "layer"
    with gzip.GzipFile(path, "wb", compresslevel=1, mtime=0) if is_compressed else path.open("wb") as file:
        for chunk in gauge.counting(archives.pieces(walk(tree.root))):
            diff_id.update(chunk)
            file.write(chunk)
    layer = add_blob(f"{_MEDIA}.layer.v1.tar{'+gzip' * is_compressed}", path)
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{diff_id.hexdigest()}"]}
    document = {"architecture": "amd64", "os": "linux", "config": image.configuration.to_oci(), "rootfs": rootfs}
    config = add_blob(f"{_MEDIA}.config.v1+json", json.dumps(document).encode())
    manifest = {"schemaVersion": 2, "mediaType": manifests.MANIFEST, "config": config, "layers": [layer]}
    tag = f"fumehood/{image.name[1:]}:latest" if image.name.startswith("@") else image.name
    top = add_blob(manifests.MANIFEST, json.dumps(manifest).encode())
    top["annotations"] = dict(zip(layouts.NAME_ANNOTATIONS, (tag, names.parse(tag).tag), strict=True))
    config_path, layer_path = (f"blobs/{each['digest'].replace(':', '/')}" for each in (config, layer))
    for name, content in {
        "oci-layout": {"imageLayoutVersion": "1.0.0"},
        "index.json": {"schemaVersion": 2, "mediaType": manifests.INDEX, "manifests": [top]},
        "manifest.json": [{"Config": config_path, "RepoTags": [] if "@" in tag else [tag], "Layers": [layer_path]}],
    }.items():
        archive.put((name,), regular_file(json.dumps(content).encode()))
