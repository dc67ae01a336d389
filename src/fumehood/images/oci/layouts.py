"""An OCI layout or what `docker save` writes, read from a tree, so that no name or link in it leads anywhere else."""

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
            raise manifests.unsound(f"it lacks {path}")
        return node.content

    def manifest(self, descriptor: Descriptor) -> bytes:
        if descriptor.size > MAX_DOCUMENT:
            raise manifests.unsound("its manifest is over 4 MiB")
        return b"".join(self.blobs([descriptor])[0].pieces())

    def blobs(self, descriptors: list[Descriptor]) -> list[Content]:
        found = [self.file(f"blobs/{each.digest.replace(':', '/')}") for each in descriptors]
        for each, content in zip(descriptors, found, strict=True):
            if content.size != each.size:
                raise manifests.mismatch(each.digest)
        return found


def parts(tree: Tree, name: str, select: str | None) -> Parts | None:
    """None if it is neither. Of several images, the one called `select`, or else `name`."""
    layout = _Layout(tree)
    if tree.find("oci-layout"):
        index = manifests.load(tree.read("index.json", MAX_DOCUMENT), "index.json")
        if not isinstance(index, dict) or not isinstance(listed := index.get("manifests"), list):
            raise manifests.unsound("its index.json lists nothing")
        named = [(_annotated(each), each) for each in listed]
        return manifests.parts(layout, {"manifests": _chosen(named, name, select)})
    if not _is_dockers(listed := tree.read("manifest.json", MAX_DOCUMENT)):
        return None
    named = [(list(map(str, each.get("RepoTags") or ())), each) for each in manifests.load(listed, "manifest.json")]
    entry, *others = _chosen(named, name, select)
    if others or not isinstance(entry["Layers"], list):
        raise manifests.unsound("it has several images with no names, or no list of layers")
    pieces = layout.file(entry["Config"]).pieces() if layout.file(entry["Config"]).size <= MAX_DOCUMENT else iter(())
    if digest := re.search("[0-9a-f]{64}", entry["Config"]):  # Its name is its digest.
        pieces = manifests.verified(pieces, f"sha256:{digest[0]}")
    document = manifests.checked(manifests.load(b"".join(pieces), "configuration"), len(entry["Layers"]))
    return Parts(document, list(map(layout.file, entry["Layers"])), [])


def _is_dockers(data: bytes | None) -> bool:
    """A root may have a file of that name too."""
    with suppress(InvalidInput):
        listed = manifests.load(data, "manifest.json")
        is_a_list = bool(listed) and isinstance(listed, list)
        return is_a_list and all(isinstance(each, dict) and each.keys() >= {"Config", "Layers"} for each in listed)
    return False


def _annotated(descriptor: Any) -> list[str]:
    notes = descriptor.get("annotations") if isinstance(descriptor, dict) else None
    return [str(notes[key]) for key in NAME_ANNOTATIONS if key in notes] if isinstance(notes, dict) else []


def _chosen(named: list[tuple[list[str], Any]], name: str, select: str | None) -> list[Any]:
    """All that have the name, since they may be for different platforms."""
    wanted = _spellings(select or name) | (set() if select else {name.rpartition(":")[2]})
    if chosen := [each for known, each in named if any(_spellings(one) & wanted for one in known)]:
        return chosen
    offered = sorted({known[0] for known, _ in named if known})
    if len(offered) <= 1 and not select:
        return [each for _, each in named]
    listed = text.printable(", ".join(offered)[:500]) or "none with a name"
    raise InvalidInput(f"it has no image named {select or name}", f"Choose with --select. It has {listed}.")


def _spellings(name: str) -> set[str]:
    with suppress(InvalidInput):
        return {name, names.canonical(name)}
    return {name}
