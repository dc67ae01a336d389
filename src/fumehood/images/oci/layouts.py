"""Read an OCI layout or a `docker save` archive from a tree, so that no path or symlink in it can reach the host."""

import re
from contextlib import suppress
from typing import Any

from fumehood.images import names
from fumehood.images.files.tree import Content, Tree
from fumehood.images.oci import manifests
from fumehood.images.oci.manifests import MAX_DOCUMENT, Descriptor, Parts
from fumehood.model import text
from fumehood.model.errors import InvalidInput

NAME_ANNOTATIONS = ("io.containerd.image.name", "org.opencontainers.image.ref.name")


class _Layout:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def file(self, path: object) -> Content:
        if not isinstance(path, str) or not (node := self._tree.find(path)) or not node.content:
            raise manifests.invalid(f"{path} is missing")
        return node.content

    def manifest(self, descriptor: Descriptor) -> bytes:
        if descriptor.size > MAX_DOCUMENT:
            raise manifests.invalid("its manifest is over 4 MiB")
        return b"".join(self.blobs([descriptor])[0].chunks())

    def blobs(self, descriptors: list[Descriptor]) -> list[Content]:
        found = [self.file(f"blobs/{each.digest.replace(':', '/')}") for each in descriptors]
        for each, content in zip(descriptors, found, strict=True):
            if content.size != each.size:
                raise manifests.mismatch(each.digest)
        return found


def parts(tree: Tree, name: str, select: str | None) -> Parts | None:
    """Return the image called `select`, or else `name`. Return None if the tree is in neither format."""
    layout = _Layout(tree)
    if tree.find("oci-layout"):
        index = manifests.load(tree.read("index.json", MAX_DOCUMENT), "index.json")
        if not isinstance(index, dict) or not isinstance(listed := index.get("manifests"), list):
            raise manifests.invalid("its index.json lists no manifests")
        named = [(_annotated_names(each), each) for each in listed]
        return manifests.parts(layout, {"manifests": _select(named, name, select)})
    if not _is_docker_manifest(listed := tree.read("manifest.json", MAX_DOCUMENT)):
        return None
    named = [(list(map(str, each.get("RepoTags") or ())), each) for each in manifests.load(listed, "manifest.json")]
    entry, *others = _select(named, name, select)
    if others or not isinstance(entry["Layers"], list):
        raise manifests.invalid("it has several images with no names, or no list of layers")
    config = layout.file(entry["Config"])
    chunks = config.chunks() if config.size <= MAX_DOCUMENT else iter(())
    if digest := re.search("[0-9a-f]{64}", entry["Config"]):  # The file is named for its digest.
        chunks = manifests.verified(chunks, f"sha256:{digest[0]}")
    document = manifests.load_config(chunks, len(entry["Layers"]))
    return Parts(document, list(map(layout.file, entry["Layers"])), [])


def images_in(tree: Tree) -> list[list[str]]:
    """Return the full names of each image in an archive. An image may have none."""
    if _is_docker_manifest(listed := tree.read("manifest.json", MAX_DOCUMENT)):
        return [list(map(str, each.get("RepoTags") or ())) for each in manifests.load(listed, "manifest.json")]
    found: dict[str, list[str]] = {}
    match tree.find("oci-layout") and manifests.load(tree.read("index.json", MAX_DOCUMENT), "index.json"):
        case {"manifests": list(descriptors)}:
            for each in (each for each in descriptors if isinstance(each, dict)):
                full_names = [name for name in _annotated_names(each) if ":" in name]
                found.setdefault(str(each.get("digest")), []).extend(full_names[:1])
    return list(found.values())


def _is_docker_manifest(data: bytes | None) -> bool:
    """Return whether `docker save` wrote this manifest.json. A plain root file system may have one too."""
    with suppress(InvalidInput):
        listed = manifests.load(data, "manifest.json")
        is_list = bool(listed) and isinstance(listed, list)
        return is_list and all(isinstance(each, dict) and each.keys() >= {"Config", "Layers"} for each in listed)
    return False


def _annotated_names(descriptor: Any) -> list[str]:
    match descriptor:
        case {"annotations": dict(annotations)}:
            return [str(annotations[key]) for key in NAME_ANNOTATIONS if key in annotations]
    return []


def _select(named: list[tuple[list[str], Any]], name: str, select: str | None) -> list[Any]:
    """Return every entry that has the name, since each may be for a different platform."""
    wanted = _name_forms(select or name) | (set() if select else {name.rpartition(":")[2]})
    if chosen := [each for known, each in named if any(_name_forms(one) & wanted for one in known)]:
        return chosen
    offered = sorted({known[0] for known, _ in named if known})
    if len(offered) <= 1 and not select:
        return [each for _, each in named]
    listed = text.printable(", ".join(offered)[:500]) or "none with a name"
    raise InvalidInput(f"the archive has no image named {select or name}", f"Choose with --select. It has {listed}.")


def _name_forms(name: str) -> set[str]:
    with suppress(InvalidInput):
        return {name, names.canonical(name)}
    return {name}
