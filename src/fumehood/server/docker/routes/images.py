"""The routes for images, apart from building one."""

import base64
import fnmatch
import json
from contextlib import aclosing, suppress

from fumehood.images import image, names
from fumehood.images.oci import credentials
from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput
from fumehood.server.docker import views
from fumehood.server.docker.containers import check_platform
from fumehood.server.docker.errors import refused
from fumehood.server.docker.images import Image, id_of, name_for_tag, shown_name, stored_name
from fumehood.server.docker.routes.files import TAR
from fumehood.server.docker.routes.table import Call, route


@route("GET", "/images/json")
async def list_images(call: Call) -> list[Fields]:
    filters, images = call.filters(("reference", "dangling", "label", "before", "since", "until")), call.engine.images
    if legacy := call.text("filter"):
        filters["reference"] = [legacy]
    times = {each: (await images.find(each)).created for name in ("before", "since") for each in filters.get(name, ())}

    def is_named(name: str) -> bool:
        forms = name, name.partition("@")[0] if "@" in name else name.rpartition(":")[0]
        return filters.any_of("reference", lambda pattern: any(_matches(pattern, each) for each in forms))

    def describe(each: Image) -> Fields:
        tags, digests = (list(filter(is_named, names)) for names in (each.tags, each.digests))
        return views.image_summary(each, images.users(each)) | {"RepoTags": tags, "RepoDigests": digests}

    return [
        describe(each)
        for each in await images.all()
        if ("reference" not in filters or any(map(is_named, (*each.tags, *each.digests))))
        and filters.is_true("dangling") in (None, not (each.tags or each.digests))
        and filters.has_labels(each.stored.configuration.labels)
        and filters.is_old_enough(each.created)
        and all(each.created < times[other] for other in filters.get("before", ()))
        and all(each.created > times[other] for other in filters.get("since", ()))
    ]


def _matches(pattern: str, name: str) -> bool:
    """As in Go, a wildcard does not match a slash."""
    parts, patterns = name.split("/"), pattern[:500].split("/")
    return len(parts) == len(patterns) and all(map(fnmatch.fnmatchcase, parts, patterns))


def decode_header(call: Call, name: str) -> Fields:
    """Read a header of JSON in base64. As in Docker, one that is malformed counts as absent."""
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(base64.urlsafe_b64decode(call.request.headers.get(name, "") + "==")), dict):
            return value
    return {}


def add_login(call: Call, registry: str, entry: object) -> None:
    with suppress(ValueError, AttributeError, TypeError):
        lowered = {name.lower(): value for name, value in entry.items() if isinstance(value, str)}  # type: ignore[attr-defined]
        if login := credentials.from_entry(lowered):
            call.caller.logins[registry] = login


@route("POST", "/images/create", has_progress=True)
async def create(call: Call) -> None:
    check_platform(call.text("platform"))
    await (_pull if call.text("fromImage") else _import)(call)


async def _pull(call: Call) -> None:
    reference, tag = call.text("fromImage"), call.text("tag")
    if tag:
        parsed = names.parse(reference)
        reference = f"{parsed.registry}/{parsed.repository}{'@' if ':' in tag else ':'}{tag}"
    elif not set(reference.rpartition("/")[2]) & set(":@"):
        raise refused("a pull of every tag (--all-tags)", "Name one.")
    if not (name := stored_name(reference)).startswith("@"):
        add_login(call, names.parse(name).registry, decode_header(call, "x-registry-auth"))
    status = {"status": f"Pulling from {names.parse(reference).repository}", "id": names.parse(reference).tag}
    entry, has_changed = await call.while_waiting(call.engine.images.pull(call.caller, reference), status)
    outcome = "Downloaded newer image for" if has_changed else "Image is up to date for"
    if call.request.status is None:
        await call.send_line(status)
    if digest := entry.record.get("digest"):
        await call.send_line({"status": f"Digest: {digest}"})
    await call.send_line({"status": f"Status: {outcome} {shown_name(entry)}"})


async def _import(call: Call) -> None:
    if call.text("fromSrc") != "-":
        raise refused("an import from a URL", "Download the archive, and send it.")
    tags = [name_for_tag(repository, call.text("tag"))] if (repository := call.text("repo")) else []
    changes = call.request.query.get("changes", [])
    entry = await call.engine.image_files.import_root(call.caller, call.request.body, tags, changes)
    await call.send_line({"status": id_of(entry)})


@route("POST", "/images/load", has_progress=True)
async def load(call: Call) -> None:
    async with aclosing(call.engine.image_files.load(call.caller, call.request.body)) as lines:
        try:
            async for line in lines:
                await call.send_line({"stream": f"{line}\n"})
        except InvalidInput:
            await call.request.start()  # Clients expect a bad archive to be reported in the stream.
            raise


@route("GET", "/images/get")
@route("GET", "/images/{name}/get")
async def save(call: Call) -> None:
    references = [call.name] if call.name else call.request.query.get("names", [])
    async with aclosing(call.engine.image_files.save(call.caller, references)) as chunks:
        async for chunk in chunks:
            await call.request.start(TAR)
            await call.request.write(chunk)


@route("POST", "/images/prune")
async def prune(call: Call) -> Fields:
    filters, images, removed, size = call.filters(("dangling", "label", "label!", "until")), call.engine.images, [], 0
    for each in await images.all():
        is_spare = not (each.tags or each.digests) or filters.is_true("dangling") is False
        is_chosen = filters.has_labels(each.stored.configuration.labels) and filters.is_old_enough(each.created)
        if is_spare and is_chosen and not images.users(each) and not each.is_built_in:
            removed += await images.remove(call.caller, each.id, force=True)
            size += each.size
    return {"ImagesDeleted": removed, "SpaceReclaimed": size}


@route("GET", "/images/{name}/json")
async def inspect(call: Call) -> Fields:
    return views.image_details(await call.engine.images.find(call.name))


@route("GET", "/images/{name}/history")
async def history(call: Call) -> list[Fields]:
    """An image is stored as one layer."""
    found = await call.engine.images.find(call.name)
    fields = {"Id": found.id, "Created": found.created // 10**9, "Tags": found.tags or None, "Size": found.size}
    return [fields | {"CreatedBy": "", "Comment": ""}]


@route("POST", "/images/{name}/tag", 201)
async def tag(call: Call) -> None:
    entry, name = await call.engine.images.find_entry(call.name), name_for_tag(call.text("repo"), call.text("tag"))
    await call.engine.images.tag(call.caller, image.of(entry), [name], entry.record.get("source", "build"))


@route("POST", "/images/{name}/push")
async def push(call: Call) -> None:
    raise refused("a push", "Write the image with `docker save`, and push that with a tool such as skopeo.")


@route("DELETE", "/images/{name}")
async def remove(call: Call) -> list[Fields]:
    return await call.engine.images.remove(call.caller, call.name, force=call.flag("force"))
