"""What the name of a template stands for."""

from typing import NamedTuple

from fumehood.images import built_in, image
from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.sandbox.lifecycle import snapshots
from fumehood.server.http.context import RequestContext
from fumehood.storage.store import Store

DEFAULT_TAG = "default"
USUAL_MEMORY_MIB = 512


class Source(NamedTuple):
    """`options` are a sandbox's."""

    id: str
    options: Fields
    snapshot: str | None = None
    alias: str | None = None


PROVIDED = {
    name: Source(name, {"image": its_image, "memory_mib": memory_mib}, alias=name)
    for name, its_image, memory_mib in (
        ("base", built_in.E2B, USUAL_MEMORY_MIB),
        ("code-interpreter-v1", built_in.E2B_INTERPRETER, 1024),
    )
}


def split(reference: str) -> tuple[str, str]:
    name, colon, tag = reference.partition(":")
    return name, tag if colon else DEFAULT_TAG


def image_of(template: Fields, build: str) -> str:
    return f"e2b/{template['id']}:{build}"


def own(visit: RequestContext, reference: str) -> Fields:
    if not (template := visit.service.e2b.find(visit.caller.tenant, "template", reference)):
        raise NotFound(f"there is no template {reference!r:.80}", "Build it first.")
    return template


def build_of(template: Fields, tag: str) -> str:
    """A build's id will do for a tag."""
    if not (build := template["tags"].get(tag, tag if tag in template["builds"] else None)):
        raise NotFound(f"the template {template['name']} has no build with the tag {tag!r:.80}", "Build it first.")
    if template["builds"][build]["status"] != "ready":
        raise NotFound(f"that build of {template['name']} is not ready", "See its status.")
    return str(build)


def find(visit: RequestContext, reference: str) -> Source | None:
    """One of the tenant's own, one that is provided, a snapshot, or an image that needs no pull."""
    (name, tag), things, tenant = split(reference), visit.service.e2b, visit.caller.tenant
    if template := things.find(tenant, "template", name):
        shape = template["builds"][build := build_of(template, tag)]["shape"]
        return Source(template["id"], shape | {"image": image_of(template, build)}, alias=template["name"])
    if name in PROVIDED and tag == DEFAULT_TAG:
        return PROVIDED[name]
    try:
        if tag == DEFAULT_TAG and snapshots.find(visit.settings, name):
            return Source(name, {"env": things.of(tenant, "snapshot").get(name, {}).get("env", {})}, name)
    except (NotFound, InvalidInput):
        pass
    try:
        is_here = reference in built_in.PACKAGES or image.find(Store.of(visit.settings), reference)
    except InvalidInput:
        return None
    return Source(reference, {"image": reference, "memory_mib": USUAL_MEMORY_MIB}) if is_here else None


def existing(visit: RequestContext, reference: str) -> Source:
    if not (source := find(visit, reference)):
        hint = f"Name {', '.join(PROVIDED)}, one that you built, a snapshot, or an image that this server has."
        raise NotFound(f"there is no template {reference!r:.80}", hint)
    return source
