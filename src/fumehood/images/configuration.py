"""An image's configuration, and its conversion to and from OCI's format."""

import hashlib
import json
import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fumehood.model.errors import InvalidInput

PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

# The start command is stored as a label, so that it survives an export and any registry.
_START_LABEL = "fumehood.start"
_MAX_BYTES = 512 << 10
_PASSED_THROUGH = ("ExposedPorts", "Volumes", "StopSignal", "Healthcheck", "Shell", "OnBuild")


@dataclass
class Configuration:
    """How an image's commands run. `start` has `command`, `timeout` and `ready` (a port, or a possibly empty argv)."""

    env: dict[str, str] = field(default_factory=lambda: {"PATH": PATH})
    user: str = ""
    workdir: str = ""
    entrypoint: list[str] = field(default_factory=list)
    command: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    start: dict[str, Any] | None = None
    other: dict[str, Any] = field(default_factory=dict)  # OCI fields that are preserved but not used.

    def to_oci(self) -> dict[str, Any]:
        return self.other | {
            "Env": list(map("=".join, self.env.items())),
            "User": self.user,
            "WorkingDir": self.workdir,
            "Entrypoint": self.entrypoint,
            "Cmd": self.command,
            "Labels": self.labels | ({_START_LABEL: json.dumps(self.start)} if self.start else {}),
        }

    def to_record(self, disk_id: str, digests: dict[str, str], mains: list[str]) -> dict[str, Any]:
        """Return an image's stored record. Equal files and settings give equal ids, so they share templates."""
        from_oci(oci := self.to_oci())  # Never store a record that cannot be read back.
        identity = hashlib.sha256(json.dumps([disk_id, oci], sort_keys=True).encode()).hexdigest()[:16]
        defaults = {"user": self.user or "0", "workdir": self.workdir or "/workspace"}
        files = {"disk_id": disk_id, "digests": digests, "mains": mains}
        return {"id": identity, "env": self.env, "oci": oci, **defaults, **files}


def from_oci(fields: Any) -> Configuration:
    if not isinstance(fields, dict) or len(json.dumps(fields)) > _MAX_BYTES:
        raise _invalid("configuration")
    assignments = (each.partition("=") for each in _strings(fields, "Env"))
    labels = fields.get("Labels") or {}
    if not isinstance(labels, dict) or not all(isinstance(value, str) for value in labels.values()):
        raise _invalid("Labels")
    user, workdir = ("".join(_strings(fields, name, alone=True)) for name in ("User", "WorkingDir"))
    return Configuration(
        env={"PATH": PATH} | {name: value for name, equals, value in assignments if name and equals},
        user=user,
        workdir=workdir and "/" + workdir.lstrip("/"),
        entrypoint=_strings(fields, "Entrypoint"),
        command=_strings(fields, "Cmd"),
        labels={name: value for name, value in labels.items() if name != _START_LABEL},
        start=_parse_start(labels[_START_LABEL]) if _START_LABEL in labels else None,
        other={name: fields[name] for name in _PASSED_THROUGH if fields.get(name)},
    )


def _strings(fields: dict[str, Any], name: str, *, alone: bool = False) -> list[str]:
    value = fields.get(name) or []
    words: Any = [value] if value and (alone or isinstance(value, str)) else value
    if not is_argv(words):
        raise _invalid(name)
    return list(words)


def is_argv(words: object) -> bool:
    return isinstance(words, list) and all(
        isinstance(word, str) and "\0" not in word and not any("\ud800" <= each < "\udc80" for each in word)
        for word in words
    )


def _parse_start(label: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        match json.loads(label):
            case {"command": [_, *_] as command, "ready": ready, "timeout": int() | float() as timeout}:
                is_port = type(ready) is int and 0 < ready < 65536
                if is_argv(command) and (is_port or is_argv(ready)) and 0 < timeout < math.inf:
                    return {"command": command, "ready": ready, "timeout": timeout}
    raise _invalid(f"label {_START_LABEL}")


def _invalid(what: str) -> InvalidInput:
    return InvalidInput(f"the image's {what} is invalid or over 512 KiB", "Build, save or push it again.")
