"""The route that builds a Dockerfile. It speaks the protocol of Docker's classic builder."""

import dataclasses

from pydantic import TypeAdapter, ValidationError

from fumehood.images import image
from fumehood.images.oci import credentials
from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput
from fumehood.server.docker.containers import check_platform
from fumehood.server.docker.errors import refused
from fumehood.server.docker.images import id_of, name_for_tag, reconfigured, stored_name
from fumehood.server.docker.routes.images import add_login, decode_header
from fumehood.server.docker.routes.table import Call, route
from fumehood.server.schemas import DockerfileIn, NetworkIn

# An image is always one layer, a build leaves no container, and its cache is the tenant's own.
_WITHOUT_EFFECT = ("rm", "forcerm", "squash", "cachefrom", "buildid", "session")
_HONOURED = ("t", "dockerfile", "buildargs", "labels", "target", "nocache", "q", "platform", "networkmode", "version")
_UNSET = ("0", "False", "false", "null", "[]", "{}", "default")
_HINTS = {"pull": "Pull the base image first.", "remote": "Download the context, and send it."}
_STRINGS = TypeAdapter(dict[str, str | None] | None)


def _strings(call: Call, name: str) -> dict[str, str]:
    try:
        given = _STRINGS.validate_json(call.text(name) or "null") or {}
    except ValidationError:
        raise InvalidInput(f"{name} is not a JSON object of strings") from None
    return {key: value for key, value in given.items() if value is not None}


def _options(call: Call) -> DockerfileIn:
    for name in call.request.query.keys() - {*_WITHOUT_EFFECT, *_HONOURED}:
        if call.text(name) not in _UNSET:
            raise refused(f"the build option {name[:80]}", _HINTS.get(name, ""))
    if call.text("version") not in ("", "1"):
        raise refused("a build with BuildKit", "Set DOCKER_BUILDKIT=0.")
    if (mode := call.text("networkmode")) not in ("", "default", "bridge", "none"):
        raise refused(f"a build in the network {mode!r:.80} (--network)", "Use default or none.")
    check_platform(call.text("platform"))
    return DockerfileIn(
        dockerfile=call.text("dockerfile")[:1024] or None,
        args=_strings(call, "buildargs"),
        target=call.text("target")[:1024] or None,
        network=NetworkIn() if mode == "none" else None,
        cache=not call.flag("nocache"),
    )


@route("POST", "/build", has_progress=True)
async def build(call: Call) -> None:
    given, labels, images = _options(call), _strings(call, "labels"), call.engine.images
    tags, is_quiet = [name_for_tag(each, "") for each in call.request.query.get("t", ())], call.flag("q")
    for key, entry in decode_header(call, "x-registry-config").items():
        add_login(call, credentials.registry_of(key), entry)

    async def log(line: str) -> None:
        if not is_quiet:
            await call.send_line({"stream": f"{call.engine.redact(line)}\n"})

    try:
        built = await call.while_connected(
            call.engine.builds.build_dockerfile(call.caller, given, call.request.body, log, stored_name)
        )
    except InvalidInput:
        if call.request.is_read:  # Clients expect a Dockerfile's faults in the stream.
            await call.request.start()
        raise
    stored = image.of(await images.find_entry(built.name))
    if labels:
        config = dataclasses.replace(stored.configuration, labels=stored.configuration.labels | labels)
        stored = reconfigured(stored, config)
    id = id_of(await images.tag(call.caller, stored, tags))
    if stored.id != built.id:
        await images.remove(call.caller, built.name, force=True)
    await call.send_line({"stream": f"{id}\n"} if is_quiet else {"aux": {"ID": id}})
    for line in (f"Successfully built {id[7:19]}", *(f"Successfully tagged {each}" for each in tags)):
        await log(line)


@route("POST", "/build/prune")
async def prune(call: Call) -> Fields:
    """The build cache is the store's, and `fumehood gc` removes it."""
    return {"CachesDeleted": [], "SpaceReclaimed": 0}
