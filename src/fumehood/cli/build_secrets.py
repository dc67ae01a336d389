"""Parse `image build --secret` in the form that `docker build` takes."""

import os
from pathlib import Path

from fumehood.model.errors import InvalidInput

_KEYS = ("id", "type", "src", "source", "env")
_HINT = "Write --secret id=ID,src=FILE or --secret id=ID,env=NAME."


def is_mounted(spec: str) -> bool:
    """Tell a secret for `RUN --mount` from the gateway's `NAME@HOST`."""
    return "=" in spec.partition("@")[0]


def from_flags(specs: list[str]) -> dict[str, bytes | Path]:
    return dict(map(_parse, filter(is_mounted, specs)))


def _parse(spec: str) -> tuple[str, bytes | Path]:
    # No error quotes anything but the id, since a value may have been written here by mistake.
    given = {key.lower(): value for key, _, value in (field.partition("=") for field in spec.split(","))}
    name, kind, source = given.get("id"), given.get("type"), given.get("src") or given.get("source")
    if not name or not set(given) <= set(_KEYS) or kind not in (None, "file", "env"):
        raise InvalidInput("--secret takes an id, and a src or an env", _HINT)
    if kind == "env" or given.get("env") or (not kind and not source and name in os.environ):
        if (value := os.environ.get(given.get("env") or source or name)) is None:
            raise InvalidInput(
                f"--secret id={name}: the host has no such variable", "Export it, and name it with no $."
            )
        return name, os.fsencode(value)
    return name, Path(os.path.expanduser(source or name))
