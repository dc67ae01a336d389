"""Resolve an OCI index or manifest to an image's layers and configuration, verifying every digest."""

import hashlib
import json
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Protocol, TypeVar

import msgspec
from msgspec import Meta, Struct

from fumehood._util import platforms
from fumehood._util.progress import Gauge
from fumehood.images import configuration, names
from fumehood.images.configuration import Configuration
from fumehood.images.files import layers
from fumehood.images.files.tree import Content, Tree
from fumehood.model import text
from fumehood.model.errors import BuildFailed, InvalidInput, Unsupported

MAX_DOCUMENT = 4 << 20
INDEX, MANIFEST = (f"application/vnd.oci.image.{kind}.v1+json" for kind in ("index", "manifest"))
ACCEPTED = (INDEX, MANIFEST, *(f"application/vnd.docker.distribution.manifest{each}.v2+json" for each in (".list", "")))

_MAX_LAYERS, _MAX_NESTING = 1000, 4

T = TypeVar("T")
_Digest = Annotated[str, Meta(pattern=rf"\A({names.DIGEST})\Z")]


class Descriptor(Struct):
    digest: _Digest
    size: Annotated[int, Meta(ge=0)]


class _Manifest(Struct):
    config: Descriptor
    layers: Annotated[list[Descriptor], Meta(max_length=_MAX_LAYERS)]


class _RootFs(Struct):
    diff_ids: list[_Digest] | None = None


class Source(Protocol):
    """Where manifests and blobs come from. The caller verifies what a source returns."""

    def manifest(self, descriptor: Descriptor) -> bytes: ...

    def blobs(self, descriptors: list[Descriptor]) -> list[Content]: ...


class Parts(NamedTuple):
    """An image's configuration document and layers. `digests` are those of the compressed layers, if known."""

    document: dict[str, Any]
    layers: list[Content]
    digests: list[str]


def invalid(reason: str) -> InvalidInput:
    return InvalidInput(f"the image is invalid: {text.printable(reason[:300])}", "Build, save or push it again.")


def load(data: bytes | None, what: str) -> Any:
    try:
        return json.loads(data or b"")
    except (ValueError, RecursionError):
        raise invalid(f"its {what} is missing, is over 4 MiB or is not JSON") from None


def _convert(value: object, kind: type[T], what: str) -> T:
    try:
        return msgspec.convert(value, kind)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise invalid(f"its {what} is malformed: {error}") from None


def verified(chunks: Iterable[bytes], digest: str) -> Iterator[bytes]:
    """Yield the chunks, then raise if their digest is wrong. Keep nothing made from them until the end."""
    algorithm, _, expected = digest.partition(":")
    actual = hashlib.new(algorithm)
    for chunk in chunks:
        actual.update(chunk)
        yield chunk
    if actual.hexdigest() != expected:
        raise mismatch(digest)


def drain(chunks: Iterable[bytes]) -> None:
    deque(chunks, maxlen=0)


def mismatch(digest: str) -> BuildFailed:
    return BuildFailed(f"a part of the image does not match its digest, {digest}", "It is damaged or was changed.")


def parts(source: Source, manifest: Any) -> Parts:
    for _ in range(_MAX_NESTING):
        if isinstance(manifest, dict) and isinstance(listed := manifest.get("manifests"), list):
            chosen = _convert(_select_platform(listed), Descriptor, "index")
            manifest = load(b"".join(verified([source.manifest(chosen)], chosen.digest)), "manifest")
    if isinstance(manifest, dict) and manifest.get("schemaVersion") == 1 and "layers" not in manifest:
        raise Unsupported("the image has Docker's obsolete schema 1 manifest", "Push it again with a current tool.")
    image = _convert(manifest, _Manifest, "manifest")
    if image.config.size > MAX_DOCUMENT:
        raise invalid("its configuration is over 4 MiB")
    (content,) = source.blobs([image.config])
    document = load_config(verified(content.chunks(), image.config.digest), len(image.layers))
    return Parts(document, source.blobs(image.layers), [each.digest for each in image.layers])


def _select_platform(listed: list[Any]) -> Any:
    """Return the most basic variant for this host, because an emulated CPU supports only x86-64-v2 or Armv8.2."""
    offered = {}
    for each in reversed(listed):
        platform = each.get("platform") if isinstance(each, dict) else None
        fields = platform if isinstance(platform, dict) else {"os": "linux", "architecture": platforms.host().debian}
        offered["/".join(str(fields[key]) for key in ("os", "architecture", "variant") if fields.get(key))] = each
    if suitable := sorted(name for name in offered if platforms.is_hosts(name)):
        return offered[suitable[0]]
    raise _other_platform(", ".join(sorted(offered.keys() - {"unknown/unknown"})) or "nothing")


def _other_platform(offered: str) -> Unsupported:
    own = platforms.host()
    cause = f"the image is for {text.printable(offered[:300])}, and this host is {own.name}"
    return Unsupported(cause, f"Use one for {own.platform}.")


def load_config(chunks: Iterable[bytes], layer_count: int) -> dict[str, Any]:
    document = load(b"".join(chunks), "configuration")
    rootfs = document.get("rootfs") if isinstance(document, dict) else None
    if rootfs is None or len(_convert(rootfs, _RootFs, "rootfs").diff_ids or ()) != layer_count:
        raise invalid("its configuration does not list its layers; it may not be a container image")
    platform = f"{document.get('os') or 'linux'}/{document.get('architecture') or platforms.host().debian}"
    if not platforms.is_hosts(platform):
        raise _other_platform(platform)
    return dict(document)


def unpack(image: Parts, tree: Tree, spool: Path, gauge: Gauge) -> Configuration:
    config = configuration.from_oci(image.document.get("config") or {})
    gauge.expect(sum(layer.size for layer in image.layers))
    for number, layer in enumerate(image.layers):
        expected, chunks = image.document["rootfs"]["diff_ids"][number], gauge.counting(layer.chunks())
        chunks = verified(chunks, image.digests[number]) if image.digests else chunks
        try:
            diff_id = layers.add(tree, chunks, spool, f"layer {number + 1}", algorithm=expected.partition(":")[0])
        except InvalidInput:
            drain(chunks)  # Read to the end, because a digest mismatch is the more useful error.
            raise
        drain(chunks)
        if diff_id != expected:
            raise mismatch(expected)
    return config
