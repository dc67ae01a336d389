"""Read a project's services by running `docker compose config` inside a guest."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from fumehood._util import platforms
from fumehood.labs import docker
from fumehood.model import checks
from fumehood.model.errors import InvalidInput, LabFailed, Unsupported
from fumehood.model.values import NAME_RULE, suggest_name
from fumehood.sandbox.guest import Guest

MAX_SERVICES = 64

_BUILD_KEYS = ("context", "dockerfile", "args", "target")
# These do not affect the image's content.
_IGNORED_BUILD_KEYS = ("tags", "labels", "cache_from", "cache_to", "pull", "no_cache")


class Build(NamedTuple):
    """A service's `build` section. Its paths are relative to the project's root."""

    context: str
    dockerfile: str
    args: dict[str, str]
    target: str | None


class Service(NamedTuple):
    image: str
    build: Build | None


class _ServiceConfig(msgspec.Struct):
    image: str | None = None
    platform: str = "linux"
    build: dict[str, Any] | None = None


class _ProjectConfig(msgspec.Struct):
    name: str
    services: dict[str, _ServiceConfig] = {}


async def read_services(guest: Guest, files: Sequence[str], variables: Mapping[str, str]) -> dict[str, Service]:
    argv = docker.compose_command(files, "config", "--format", "json")
    try:
        output = await docker.check_output(guest, "Reading the project with Compose", argv, env=variables)
    except LabFailed as error:
        raise InvalidInput(error.cause.replace(f"{docker.PROJECT_DIR}/", ""), "Fix the Compose file.") from None
    try:
        project = msgspec.json.decode(output, type=_ProjectConfig)
        services = {name: _service(project.name, name, each) for name, each in project.services.items()}
    except InvalidInput:
        raise
    except (msgspec.DecodeError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InvalidInput("Compose printed an invalid configuration", "Fix the Compose file.") from None
    if not 0 < len(services) <= MAX_SERVICES:
        raise InvalidInput(f"the project has {len(services)} services", f"A lab has 1 to {MAX_SERVICES}.")
    return services


def _service(project: str, name: str, config: _ServiceConfig) -> Service:
    if not re.fullmatch(r"\w[\w.-]{0,99}", name, re.ASCII):
        raise InvalidInput(f"{name!r:.80} cannot name a service", f"Use {NAME_RULE}. {suggest_name(name)}")
    if config.platform != "linux" and not platforms.is_hosts(f"linux/{config.platform.removeprefix('linux/')}"):
        cause = f"the service {name} is not for {platforms.host().platform}, which is this host's platform"
        raise Unsupported(cause, "Remove its platform key.")
    image = checks.string(config.image or f"{project}-{name}".lower())
    if not (build := config.build):
        return Service(image, None)
    for key in sorted(build.keys() - {*_BUILD_KEYS, *_IGNORED_BUILD_KEYS}):
        raise Unsupported(f"build.{key[:80]} of the service {name} is not supported", "Build the image, and name it.")
    context = build["context"]
    context = _project_path(name, context if "://" in context else posixpath.join(docker.PROJECT_DIR, context))
    dockerfile = _project_path(name, posixpath.join(docker.PROJECT_DIR, context, build.get("dockerfile", "Dockerfile")))
    args = {key: str(value).replace("$$", "$") for key, value in build.get("args", {}).items() if value is not None}
    return Service(image, Build(context, dockerfile, args, build.get("target")))


def _project_path(service: str, path: str) -> str:
    if not f"{posixpath.normpath(path)}/".startswith(f"{docker.PROJECT_DIR}/"):
        raise InvalidInput(f"the build of {service} leads out of the recipe", "Move its files into the directory.")
    return posixpath.relpath(path, docker.PROJECT_DIR)
