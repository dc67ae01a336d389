"""Build layers and OCI layouts by hand, including those that no real tool would write."""

import gzip
import hashlib
import io
import json
import subprocess
import tarfile
from pathlib import Path

BUSYBOX = Path("/bin/busybox")
APPLETS = "sh cat chmod chown cp echo env find httpd id ln ls mkdir mv rm sleep sort stat test touch true wget"


def entry(name, content=b"", **fields):
    """Return a tar member and its content. A name that ends in a slash is a directory."""
    member = tarfile.TarInfo(name)
    member.type, member.mode = (tarfile.DIRTYPE, 0o755) if name.endswith("/") else (tarfile.REGTYPE, 0o644)
    member.size = len(content)
    for field, value in fields.items():
        setattr(member, field, value)
    return member, content


def link(name, target):
    return entry(name, type=tarfile.SYMTYPE, linkname=target)


def hard_link(name, target):
    return entry(name, type=tarfile.LNKTYPE, linkname=target)


def layer(*entries):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w", format=tarfile.PAX_FORMAT) as archive:
        for member, content in (entry(each) if isinstance(each, str) else each for each in entries):
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def busybox():
    programs = [link(f"bin/{name}", "busybox") for name in APPLETS.split()]
    return layer("bin/", entry("bin/busybox", BUSYBOX.read_bytes(), mode=0o755), *programs, entry("tmp/", mode=0o1777))


def digest(data):
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


def blob(path, kind, data):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    (path / "blobs/sha256").mkdir(parents=True, exist_ok=True)
    (path / "blobs" / digest(data).replace(":", "/")).write_bytes(data)
    return {"mediaType": f"application/vnd.oci.image.{kind}", "digest": digest(data), "size": len(data)}


def manifest(path, layers, config=None, architecture="amd64"):
    """Write a manifest. A layer may be a pair of its tar file and the compressed bytes to store."""
    pairs = [each if isinstance(each, tuple) else (each, gzip.compress(each, 1)) for each in layers]
    rootfs = {"type": "layers", "diff_ids": [digest(plain) for plain, _ in pairs]}
    document = {"architecture": architecture, "os": "linux", "config": config or {}, "rootfs": rootfs}
    stored = [blob(path, "layer.v1.tar+gzip", data) for _, data in pairs]
    fields = {"schemaVersion": 2, "config": blob(path, "config.v1+json", document), "layers": stored}
    return blob(path, "manifest.v1+json", fields) | {"platform": {"architecture": architecture, "os": "linux"}}


def index(path, **tags):
    listed = [each | {"annotations": {"org.opencontainers.image.ref.name": tag}} for tag, each in tags.items()]
    (path / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    (path / "index.json").write_text(json.dumps({"schemaVersion": 2, "manifests": listed}))
    return path


def layout(path, *layers, **config):
    return index(path, latest=manifest(path, layers, config))


def tool(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def skopeo_copy(source, target, *flags):
    tool("skopeo", "--insecure-policy", "copy", "--quiet", *flags, source, target)
