"""E2B's templates: their builds, tags and uploads, and the snapshots that can stand in for them."""

import os
import time
import uuid
import weakref
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood._util import tasks
from fumehood.images import built_in, gc, image
from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, InvalidInput, LimitExceeded, NotFound
from fumehood.model.values import Snapshot, checked_name, snapshot_name
from fumehood.sandbox.lifecycle import snapshots
from fumehood.server.e2b import steps
from fumehood.server.e2b.builds import Base, Build, image_of, prune
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.services.storage import StorageService
from fumehood.server.services.uploads import Upload, save_upload
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.metadata import MetadataStore
from fumehood.server.tenancy.tenants import Redact, Tenant
from fumehood.storage.store import Record

DEFAULT_TAG = "default"
DEFAULT_MEMORY_MIB = 512
MAX_TAGS = 100

_MAX_RUNNING_BUILDS = 16


class Source(NamedTuple):
    """What a template's name resolves to: the options for a sandbox, and a snapshot if it starts from one."""

    id: str
    options: Fields
    snapshot: str | None = None
    alias: str | None = None


BUILT_IN = {
    name: Source(name, {"image": image_name, "memory_mib": memory_mib}, alias=name)
    for name, image_name, memory_mib in (
        ("base", built_in.E2B, DEFAULT_MEMORY_MIB),
        ("code-interpreter-v1", built_in.E2B_INTERPRETER, 1024),
    )
}


def without_default_tag(reference: str) -> str:
    return reference.removesuffix(f":{DEFAULT_TAG}")


def split(reference: str) -> tuple[str, str]:
    name, colon, tag = reference.partition(":")
    return name, tag if colon else DEFAULT_TAG


class TemplateService:
    def __init__(
        self,
        planner: Planner,
        sandboxes: SandboxManager,
        metadata: MetadataStore,
        storage: StorageService,
        redact: Redact,
    ) -> None:
        self._planner, self._sandboxes, self._metadata = planner, sandboxes, metadata
        self._storage, self._redact = storage, redact
        self._builds: weakref.WeakKeyDictionary[Tenant, dict[str, Build]] = weakref.WeakKeyDictionary()

    def find(self, caller: Caller, reference: str) -> Fields:
        """Return one of the caller's own templates, by name or id."""
        if not (template := self._metadata.find(caller.tenant, "template", reference)):
            raise NotFound(f"there is no template {reference!r:.80}", "Build it first.")
        return template

    def all(self, caller: Caller) -> list[Fields]:
        return list(self._metadata.of(caller.tenant, "template").values())

    def count_use(self, caller: Caller, source: Source) -> None:
        template = self._metadata.of(caller.tenant, "template").get(source.alias or "")
        if template and template["id"] == source.id:
            template |= {"uses": template.get("uses", 0) + 1, "used": time.time()}
            self._metadata.put(caller.tenant, "template", template)  # A start need not wait for the database.

    def resolve(self, caller: Caller, reference: str) -> Source:
        """Resolve a name to the caller's template, a built-in one, a snapshot, or an image that needs no pull."""
        (name, tag), tenant, store = split(reference), caller.tenant, self._planner.context_of(caller).store
        if template := self._metadata.find(tenant, "template", name):
            shape = template["builds"][build_id := _ready_build(template, tag)]["shape"]
            return Source(template["id"], shape | {"image": image_of(template, build_id)}, alias=template["name"])
        if name in BUILT_IN and tag == DEFAULT_TAG:
            return BUILT_IN[name]
        with suppress(NotFound, InvalidInput):
            if tag == DEFAULT_TAG and store.find(snapshots.KIND, snapshot_name(name)):
                return Source(name, {"env": self._metadata.of(tenant, "snapshot").get(name, {}).get("env", {})}, name)
        with suppress(InvalidInput):
            if reference in built_in.PACKAGES or image.find(store, reference):
                return Source(reference, {"image": reference, "memory_mib": DEFAULT_MEMORY_MIB})
        hint = f"Name {', '.join(BUILT_IN)}, one that you built, a snapshot, or an image that this server has."
        raise NotFound(f"there is no template {reference!r:.80}", hint)

    def id_of(self, caller: Caller, alias: str) -> str:
        template = self._metadata.find(caller.tenant, "template", alias)
        return str(template["id"]) if template and template["tags"] else self.resolve(caller, alias).id

    async def _save(self, caller: Caller, template: Fields) -> None:
        template["updated"] = time.time()
        await prune(template, self._planner.context_of(caller))
        await self._metadata.put(caller.tenant, "template", template)

    async def add_build(
        self, caller: Caller, reference: str, tags: list[str], shape: Fields, min_disk_mib: int
    ) -> tuple[Fields, str, list[str]]:
        """Add a build that waits to be started. Return its template, which may be new, its id and its tags."""
        name, tag = split(reference)
        template = self._metadata.of(caller.tenant, "template").get(checked_name(name, "a template"))
        template = template or {
            "id": os.urandom(10).hex(),
            "name": name,
            "tags": {},
            "builds": {},
            "created": time.time(),
        }
        tags = _checked_tags(template, [*([tag] if ":" in reference or not tags else []), *tags])
        shape = shape | ({"disk_mib": min_disk_mib} if min_disk_mib > self._planner.defaults.disk_mib else {})
        self._planner.options(caller.tenant, shape)
        build_id, template["count"] = str(uuid.uuid4()), template.get("count", len(template["builds"])) + 1
        template["builds"][build_id] = {"status": "waiting", "shape": shape, "tags": tags, "created": time.time()}
        await self._save(caller, template)
        return template, build_id, tags

    def has_upload(self, caller: Caller, digest: str) -> bool:
        if entry := self._planner.context_of(caller).store.find(gc.LAYERS, steps.upload_name(digest)):
            gc.touch(entry)
        return bool(entry)

    async def add_upload(self, caller: Caller, digest: str, upload: Upload) -> None:
        chunks = upload((context := self._planner.context_of(caller)).host.max_image_bytes)

        async def fill(directory: Path) -> Record:
            await save_upload(chunks, directory / steps.UPLOAD)
            return {}

        async with caller.tenant.upload_lock:
            await context.store.put(gc.LAYERS, steps.upload_name(digest), fill)

    async def start_build(self, caller: Caller, reference: str, build_id: str, recipe: steps.Recipe) -> None:
        caller.require("run")
        tenant, template = caller.tenant, self.find(caller, reference)
        if _build_record(template, build_id)["status"] != "waiting":
            raise Conflict("that build has been started already", "Ask for a new one.")
        if bool(recipe.from_image) == bool(recipe.from_template):
            raise InvalidInput("a build needs one of fromImage and fromTemplate", "Give one.")
        source = self.resolve(caller, recipe.from_template) if recipe.from_template else None
        base = Base(recipe.from_image)
        if source:
            base = Base(source.snapshot, source.options["env"]) if source.snapshot else Base(source.options["image"])
        builds, context = self._builds.setdefault(tenant, {}), self._planner.context_of(caller)
        if sum(not each.has_ended for each in builds.values()) >= _MAX_RUNNING_BUILDS:
            raise LimitExceeded(f"a tenant has at most {_MAX_RUNNING_BUILDS} builds under way", "Wait for one.")
        for ended in [name for name, each in builds.items() if each.has_ended][:-_MAX_RUNNING_BUILDS]:
            del builds[ended]
        build = builds[build_id] = Build(self._sandboxes, self._redact, tenant, template, build_id)

        async def run() -> None:
            await build.run(recipe, base, context)
            if self._metadata.of(tenant, "template").get(template["name"]) is template:
                await self._metadata.put(tenant, "template", template)

        template["builds"][build_id]["status"] = "building"
        tenant.background.start(run())
        await self._metadata.put(tenant, "template", template)

    def builds(self, caller: Caller, template: Fields) -> dict[str, Fields]:
        """Return the records of a template's builds, oldest first, each with its whole shape."""
        found = {each: self.build_status(caller, template, each)[0] for each in template["builds"]}
        usual = {"cpus": self._planner.defaults.cpus, "disk_mib": self._planner.defaults.disk_mib}
        by_age = sorted(found.items(), key=lambda each: each[1]["created"])
        return {build_id: record | {"shape": usual | record["shape"]} for build_id, record in by_age}

    def build_status(self, caller: Caller, template: Fields, build_id: str) -> tuple[Fields, list[Fields]]:
        """Return a build's record and its log."""
        record, build = _build_record(template, build_id), self._builds.get(caller.tenant, {}).get(build_id)
        if record["status"] == "building" and (not build or build.has_ended):
            record |= {"status": "error", "reason": {"message": "the server stopped, or failed, during the build"}}
        return record, build.log if build else []

    async def add_tags(self, caller: Caller, target: str, tags: list[str]) -> tuple[str, list[str]]:
        name, tag = split(target)
        template = self.find(caller, name)
        build_id, tags = _ready_build(template, tag), _checked_tags(template, tags)
        template["tags"] |= dict.fromkeys(tags, build_id)
        await self._save(caller, template)
        return build_id, tags

    async def remove_tags(self, caller: Caller, name: str, tags: list[str]) -> None:
        template = self.find(caller, name)
        template["tags"] = {tag: build_id for tag, build_id in template["tags"].items() if tag not in tags}
        await self._save(caller, template)

    async def remove(self, caller: Caller, name: str) -> None:
        """Remove the template with that name, or else the snapshot."""
        if template := self._metadata.find(tenant := caller.tenant, "template", name):
            builds = self._builds.get(tenant, {})
            if any(not build.has_ended for build_id, build in builds.items() if build_id in template["builds"]):
                raise Conflict("the template is being built", "Wait for the build to end.")
            await self._metadata.remove(tenant, "template", template["name"])
            await prune(template | {"tags": {}}, self._planner.context_of(caller), keep=0)
        else:
            await self._storage.saved(caller).remove_snapshot(name)
            await self._metadata.remove(tenant, "snapshot", name)

    async def take_snapshot(
        self, caller: Caller, sandbox: SandboxRecord, name: str | None, *, with_memory: bool
    ) -> Snapshot:
        """Take a snapshot, and record its sandbox and environment, since E2B uses a snapshot as a template."""
        tenant = caller.tenant
        snapshot = await self._storage.take_snapshot(caller, sandbox, name, with_memory=with_memory)
        record = {"name": snapshot.name, "sandbox": sandbox.id, "env": dict(sandbox.controller.options.env)}
        known = set(self._metadata.of(tenant, "snapshot"))
        for removed in known - {each.name for each in await self.snapshots(caller)}:
            await self._metadata.remove(tenant, "snapshot", removed)
        await self._metadata.put(tenant, "snapshot", record)
        return snapshot

    async def snapshots(self, caller: Caller, sandbox_id: str = "") -> list[Snapshot]:
        found = await tasks.in_thread(self._storage.saved(caller).snapshots)
        records = self._metadata.of(caller.tenant, "snapshot")
        return [each for each in found if sandbox_id in ("", records.get(each.name, {}).get("sandbox"))]


def _build_record(template: Fields, build_id: str) -> Fields:
    if not (record := template["builds"].get(build_id)):
        raise NotFound(f"the template {template['name']} has no such build", "Build it again.")
    return dict(record)


def _ready_build(template: Fields, tag: str) -> str:
    """Return the id of the finished build with that tag. A build's id also works as a tag."""
    if not (build_id := template["tags"].get(tag, tag if tag in template["builds"] else None)):
        raise NotFound(f"the template {template['name']} has no build with the tag {tag!r:.80}", "Build it first.")
    if template["builds"][build_id]["status"] != "ready":
        raise NotFound(f"that build of {template['name']} is not ready", "See its status.")
    return str(build_id)


def _checked_tags(template: Fields, tags: list[str]) -> list[str]:
    plain = [checked_name(each.removeprefix(f"{template['name']}:"), "a tag") for each in tags]
    if len({*plain, *template["tags"]}) > MAX_TAGS:
        raise LimitExceeded(f"a template has at most {MAX_TAGS} tags", "Remove some.")
    return plain
