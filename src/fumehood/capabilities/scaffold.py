"""The starter files that `fumehood capability init` writes."""

import os
import re
from pathlib import Path

from fumehood.model.errors import Conflict

_MANIFEST = """\
id = "{id}"
version = "0.1.0"
description = "Greets someone."
runtime = "{runtime}"
source_path = "{file}"
{entry}# image = {{ apt = ["jq"] }}

[input_schema]
type = "object"
properties.name.type = "string"

[output_schema]
type = "object"
required = ["greeting"]

[limits]
timeout = 30

# A capability has no network unless it lists the hosts that it needs.
# [network]
# allow = ["api.example.com"]
"""
_PYTHON = """\
def handle(request):
    return {"greeting": f"Hello, {request.get('name', 'world')}!"}
"""
_JAVASCRIPT = """\
export function handle({ name = "world" }) {
  return { greeting: `Hello, ${name}!` };
}
"""
_SHELL = """\
echo "The input is $(cat)" >&2
echo '{"greeting": "Hello, world!"}'
"""
_SOURCES = {"python": ("main.py", _PYTHON), "javascript": ("main.js", _JAVASCRIPT), "shell": ("main.sh", _SHELL)}


def write(directory: Path, runtime: str) -> Path:
    """Write a manifest and a source file without overwriting anything, and return the manifest's path."""
    file, source = _SOURCES[runtime]
    capability_id = re.sub(r"[^A-Za-z0-9_.-]+", "-", directory.name).strip("_.-")[:100] or "greeting"
    entry = "" if runtime == "shell" else 'entry_point = "handle"\n'
    manifest = _MANIFEST.format(id=capability_id, runtime=runtime, file=file, entry=entry)
    contents = {"capability.toml": manifest, file: source}
    for name in contents:
        if os.path.lexists(directory / name):
            raise Conflict(f"{directory / name} already exists", "Choose another directory.")
    directory.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        (directory / name).write_text(content, "utf-8")
    return directory / "capability.toml"
