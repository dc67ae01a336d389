"""Convert values to and from JSON, for `--json` and for both sides of the HTTP API. Bytes are in base64."""

import base64
import dataclasses
import json
from collections.abc import Mapping
from typing import Any, TypeVar

from fumehood.model import errors
from fumehood.model.errors import FumehoodError, InvalidInput, Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network
from fumehood.model.result import ConnectionInfo, Result, Usage

T = TypeVar("T")
Fields = dict[str, Any]

# The options that the server sends to a client, which may not be the one that created the sandbox.
SHARED_OPTIONS = (
    "env",
    "user",
    "memory_mib",
    "disk_mib",
    "idle_timeout",
    "max_output_bytes",
    "max_collect_bytes",
    "max_collect_files",
)


def _to_json(value: Any) -> Any:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else vars(value)


def dumps(value: object, indent: int | None = None) -> str:
    """Encode as ASCII, so that even a lone surrogate survives."""
    return json.dumps(value, indent=indent, default=_to_json)


def from_base64(encoded: str) -> bytes:
    """Decode strictly, apart from white space. Raises `ValueError`."""
    return base64.b64decode(encoded.encode("ascii").translate(None, b" \t\r\n\v\f"), validate=True)


def from_fields(kind: type[T], fields: Mapping[str, Any]) -> T:
    """Make a dataclass from its fields. Ignore fields that a later version added."""
    known = {each.name for each in dataclasses.fields(kind)}  # type: ignore[arg-type]
    values = {name: value for name, value in fields.items() if name in known}
    return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in values.items()})


def result_fields(result: Result) -> Fields:
    return {"ok": result.ok, "stdout": result.stdout, "stderr": result.stderr, **vars(result)}


def result_from(fields: Fields) -> Result:
    decoded: Fields = {name: base64.b64decode(fields[name]) for name in ("stdout_bytes", "stderr_bytes")}
    decoded["files"] = {name: base64.b64decode(content) for name, content in fields["files"].items()}
    decoded["usage"] = from_fields(Usage, fields["usage"])
    decoded["connections"] = [from_fields(ConnectionInfo, each) for each in fields["connections"]]
    return from_fields(Result, fields | decoded)


def error_fields(error: FumehoodError) -> Fields:
    """Encode an error, together with the fields of its result if it has one."""
    details: Fields = {"type": type(error).__name__, "cause": error.cause, "hint": error.hint}
    if wait := getattr(error, "retry_after", None):
        details["retry_after"] = wait
    return {**(result_fields(error.result) if error.result else {}), "ok": False, "error": details}


def error_from(fields: Fields) -> FumehoodError:
    details = fields["error"]
    kind = errors.PUBLIC.get(str(details["type"]), FumehoodError)
    error = kind(details["cause"], details["hint"], result=result_from(fields) if "exit_code" in fields else None)
    if "retry_after" in details:
        vars(error)["retry_after"] = details["retry_after"]
    return error


def network_fields(network: Network | None, *, with_values: bool) -> Fields | None:
    if network is None:
        return None
    secrets = [
        {"env": each.env, "hosts": each.hosts} | ({"value": each.value} if with_values else {})
        for each in network._placeholders
    ]
    names = (each.name for each in dataclasses.fields(network) if each.name != "ask")
    return {name: getattr(network, name) for name in names} | {"secrets": secrets}


def recipe_fields(recipe: Image) -> Fields:
    if not isinstance(recipe._base, str):
        raise Unsupported("a Dockerfile cannot be used here", "Build it with build_image, and give the image's name.")
    network = network_fields(recipe._network, with_values=True)
    return {"base": recipe._base, "steps": step_fields(recipe), "network": network}


def step_fields(recipe: Image) -> list[Fields]:
    if any(step[0] == "copy" for step in recipe._steps):
        hint = "Use COPY in a Dockerfile, or build it on this host and give the server the archive with import_image."
        raise Unsupported("a server cannot copy files from this host", hint)
    return [
        {"start": {"command": given[0] or None, "ready": given[1] or None, "timeout": given[2]}}
        if name == "start"
        else {name: given[0]}
        for name, *given in recipe._steps
    ]


def recipe_from(base: str, steps: list[Fields], network: Network | None) -> Image:
    recipe = Image(base, network=network)
    for step in steps:
        match list(step.items()):
            case [("start", dict(given))]:
                recipe = recipe.start(given.get("command"), ready=given.get("ready"), timeout=given.get("timeout", 60))
            case [("apt" | "pip" | "npm" | "run" | "env" | "workdir" | "user" as name, given)]:
                recipe = getattr(recipe, name)(given)
            case _:
                hint = 'Each has one of apt, pip, npm, run, env, workdir, user and start, as in {"pip": ["numpy"]}.'
                raise InvalidInput("a step of the image is not valid", hint)
    return recipe
