"""What an image says besides its files, and the same as OCI writes it."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fumehood.model.errors import InvalidInput

PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

# A label, so that it survives an export and any registry.
_START = "fumehood.start"
_MAX_BYTES = 512 << 10
_KEPT = ("ExposedPorts", "Volumes", "StopSignal", "Healthcheck", "Shell", "OnBuild")


@dataclass
class Configuration:
    """`start` has a `command`, a `timeout`, and `ready`, which is a port or a command, perhaps empty."""

    env: dict[str, str] = field(default_factory=lambda: {"PATH": PATH})
    user: str = ""
    workdir: str = ""
    entrypoint: list[str] = field(default_factory=list)
    command: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    start: dict[str, Any] | None = None
    other: dict[str, Any] = field(default_factory=dict)  # OCI's fields that are only kept.

    def to_oci(self) -> dict[str, Any]:
        return self.other | {
            "Env": list(map("=".join, self.env.items())),
            "User": self.user,
            "WorkingDir": self.workdir,
            "Entrypoint": self.entrypoint,
            "Cmd": self.command,
            "Labels": self.labels | ({_START: json.dumps(self.start)} if self.start else {}),
        }


def from_oci(fields: Any) -> Configuration:
    if not isinstance(fields, dict) or len(json.dumps(fields)) > _MAX_BYTES:
        raise _unsound("configuration")
    assignments = (each.partition("=") for each in _words(fields, "Env"))
    labels = fields.get("Labels") or {}
    if not isinstance(labels, dict) or not all(isinstance(value, str) for value in labels.values()):
        raise _unsound("Labels")
    user, workdir = ("".join(_words(fields, name, alone=True)) for name in ("User", "WorkingDir"))
    return Configuration(
        env={"PATH": PATH} | {name: value for name, equals, value in assignments if name and equals},
        user=user,
        workdir=workdir and "/" + workdir.lstrip("/"),
        entrypoint=_words(fields, "Entrypoint"),
        command=_words(fields, "Cmd"),
        labels={name: value for name, value in labels.items() if name != _START},
        start=_start(labels[_START]) if _START in labels else None,
        other={name: fields[name] for name in _KEPT if fields.get(name)},
    )


def _words(fields: dict[str, Any], name: str, *, alone: bool = False) -> list[str]:
    value = fields.get(name) or []
    words: Any = [value] if value and (alone or isinstance(value, str)) else value
    if not is_argv(words):
        raise _unsound(name)
    return list(words)


def is_argv(words: object) -> bool:
    return isinstance(words, list) and all(
        isinstance(word, str) and "\0" not in word and not any("\ud800" <= each < "\udc80" for each in word)
        for word in words
    )


def _start(label: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        match json.loads(label):
            case {"command": [_, *_] as command, "ready": ready, "timeout": int() | float() as timeout}:
                is_port = type(ready) is int and 0 < ready < 65536
                if is_argv(command) and (is_port or is_argv(ready)) and 0 < timeout < math.inf:
                    return {"command": command, "ready": ready, "timeout": timeout}
    raise _unsound(f"label {_START}")


def _unsound(what: str) -> InvalidInput:
    return InvalidInput(f"the image's {what} is unsound, or over 512 KiB", "Build, save or push it again.")
