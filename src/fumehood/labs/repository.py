"""Recipes in the store. Each has hard links to its images' disks, so it never needs a registry again."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any

from fumehood._util import tasks
from fumehood.backends.context import Context
from fumehood.config import SandboxOptions
from fumehood.config.options import DOCKER
from fumehood.images import image, names
from fumehood.images.configuration import Configuration
from fumehood.images.image import StoredImage
from fumehood.labs import compose, docker, recipe
from fumehood.labs.compose import Service
from fumehood.labs.project import Project
from fumehood.labs.values import LabRecipe
from fumehood.model import text
from fumehood.model.caching import cached_property
from fumehood.model.errors import FumehoodError, InvalidInput, NotFound
from fumehood.model.image_spec import Image
from fumehood.model.values import checked_name
from fumehood.sandbox import oneshot
from fumehood.sandbox.build import builder
from fumehood.sandbox.lifecycle import templates
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.storage.store import Entry, Record, Store

KIND, ARCHIVE = "recipes", "project.tar"


class Blueprint:
    """A stored recipe without its files. A lab copies the `record`, so it survives the recipe's removal."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.name: str = record["name"]
        self.digest: str = record["digest"]
        self.compose_files: list[str] = record["compose_files"]
        self.tags: dict[str, str] = record["tags"]  # The tag of each service's image in the guest.

    @cached_property
    def recipe(self) -> recipe.Recipe:
        return recipe.parse(self.record["fields"])

    def for_compose(self, variables: Mapping[str, str]) -> dict[str, str]:
        return {name: variables[name] for name in self.record["mentioned"]}

    def check_unchanged(self, services: Mapping[str, Service]) -> None:
        if _as_json(services) != self.record["services"]:
            hint = "A recipe's images are fixed when it is added. Add one recipe for each."
            raise InvalidInput("the variables change the project's services or their images", hint)


def _as_json(value: object) -> Any:
    return json.loads(json.dumps(value))


def blueprint_of(entry: Entry) -> Blueprint:
    return Blueprint(entry.record["blueprint"])


def images_of(entry: Entry) -> list[StoredImage]:
    return [StoredImage(disk=entry.path / each["disk_id"], **each) for each in entry.record["images"]]


def describe(entry: Entry) -> LabRecipe:
    blueprint = blueprint_of(entry)
    settings = blueprint.recipe
    copied = ("description", "variables", "cpus", "memory_mib", "disk_mib", "lifetime")
    return LabRecipe(
        name=blueprint.name,
        digest=f"sha256:{blueprint.digest}",
        shared=entry.record["shared"],
        created=entry.record["created"],
        services={name: each[0] for name, each in blueprint.record["services"].items()},
        expose={name: each.kind for name, each in settings.expose.items()},
        egress=tuple(settings.egress.allow) if settings.egress else (),
        **{name: getattr(settings, name) for name in copied},
    )


def visible(store: Store) -> dict[str, tuple[Store, Entry]]:
    """Return a tenant's recipes and the operator's shared ones, each with its store. The tenant's take precedence."""
    operators = Store(store.home)
    with store.explaining_errors():
        shared = {each.path.name: (operators, each) for each in operators.entries(KIND) if each.record["shared"]}
        return dict(sorted((shared | {each.path.name: (store, each) for each in store.entries(KIND)}).items()))


def find(store: Store, name: str) -> tuple[Store, Entry]:
    with store.explaining_errors():
        if entry := store.find(KIND, checked_name(name, "a recipe")):
            return store, entry
    if name not in (known := visible(store)):
        hint = text.suggest(name, known) if known else "Add one with `fumehood lab add DIRECTORY`."
        raise NotFound(f"there is no recipe named {name!r}", hint)
    return known[name]


def snapshot_name(recipe_name: str) -> str:
    return f"lab {recipe_name}"


async def remove(store: Store, entry: Entry) -> None:
    with store.explaining_errors():
        await tasks.in_thread(store.discard, entry)
        await tasks.in_thread(templates.forget, store, snapshot_name(entry.path.name))


async def add(
    context: Context, options: SandboxOptions, name: str, project: Project, scratch: Path, *, shared: bool, builds: bool
) -> Entry:
    """Store a recipe. Without `builds`, no Dockerfile is read, and each service's image must be in the store."""
    store = context.store
    files_digest = await tasks.in_thread(project.write_archive, scratch / ARCHIVE)
    mentioned = project.mentioned_variables()
    defaults = {each: project.recipe.variables[each] for each in mentioned}
    services = await _read_services(context, options, project, scratch / ARCHIVE, defaults)
    project.recipe.check_services(services)

    async def build(service: Service) -> StoredImage:
        assert service.build is not None
        if not builds:
            if entry := image.find(store, service.image):
                return image.of(entry)
            hint = f"Build it on your own host, export it, and import it here as {service.image}."
            hint += " Or ask the operator to share the recipe."
            raise NotFound("a server builds a recipe's Dockerfile only for its operator", hint)
        if not (root := scratch / "project").exists():
            await tasks.in_thread(project.unpack, root)
        directory, dockerfile, args, target = service.build
        try:
            spec = Image.from_dockerfile(root / dockerfile, context=root / directory, args=args, target=target)
            return await builder.build(context, options, spec)
        except FumehoodError as error:
            raise type(error)(error.cause.replace(f"{root}/", ""), error.hint) from None

    images = await _resolve_images(services, build, lambda each: image.ensure(store, each, context.host))
    blueprint = {"fields": project.fields, "compose_files": project.compose_files, "mentioned": mentioned}
    blueprint |= {"services": _as_json(services), "tags": {service: each.name for service, each in images.items()}}
    identity = json.dumps([files_digest, blueprint, [each.id for each in images.values()]], sort_keys=True)
    digest = hashlib.sha256(identity.encode()).hexdigest()

    async def fill(directory: Path) -> Record:
        os.link(scratch / ARCHIVE, directory / ARCHIVE)
        for disk_id, disk in {each.disk_id: each.disk for each in images.values()}.items():
            os.link(disk, directory / disk_id)
        distinct = {each.name: dataclasses.asdict(each) for each in images.values()}.values()
        kept = [{key: value for key, value in each.items() if key != "disk"} for each in distinct]
        return {"blueprint": {"name": name, "digest": digest, **blueprint}, "images": kept, "shared": shared}

    before, entry = store.find(KIND, name), await store.put(KIND, name, fill)
    if before and blueprint_of(before).digest != digest:
        await tasks.in_thread(templates.forget, store, snapshot_name(name))
    return entry


async def _read_services(
    context: Context, options: SandboxOptions, project: Project, archive: Path, variables: Mapping[str, str]
) -> dict[str, Service]:
    """Read the project in a throwaway sandbox. Compose needs no daemon for this, so any backend will do."""
    root = dataclasses.replace(await image.ensure(context.store, DOCKER, context.host), oci=Configuration().to_oci())
    async with oneshot.session(Plan.choose(context, builder.step_options(context, options), image=root)) as guest:
        await docker.copy_project(guest, archive)
        return await compose.read_services(guest, project.compose_files, variables)


async def _resolve_images(
    services: Mapping[str, Service],
    build: Callable[[Service], Awaitable[StoredImage]],
    fetch: Callable[[str], Awaitable[StoredImage]],
) -> dict[str, StoredImage]:
    """Return each service's image, under a name that `docker load` accepts. A service may use another's build."""
    found: dict[str, StoredImage] = {}
    by_service = {}
    for name, service in sorted(services.items(), key=lambda each: (each[1].build is None, each[0])):
        try:
            if (wanted := names.canonical(service.image)) not in found:
                stored = await (build(service) if service.build else fetch(wanted))
                tag = f"fumehood/{stored.id}:latest" if "@" in wanted else wanted
                found[wanted] = dataclasses.replace(stored, name=tag)
        except FumehoodError as error:
            raise type(error)(f"the image of {name}: {error.cause}", error.hint) from None
        by_service[name] = found[wanted]
    return by_service
