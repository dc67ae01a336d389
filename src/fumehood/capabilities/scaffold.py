"""What `fumehood capability init` writes."""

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

# It has no network unless it names hosts.
# [network]
# allow = ["api.example.com"]
"""
_SOURCES = {
    "python": (
        "main.py",
        """\
def handle(request):
    return {"greeting": f"Hello, {request.get('name', 'world')}!"}
""",
    ),
    "javascript": (
        "main.js",
        """\
export function handle({ name = "world" }) {
  return { greeting: `Hello, ${name}!` };
}
""",
    ),
    "shell": (
        "main.sh",
        """\
echo "The input is $(cat)" >&2
echo '{"greeting": "Hello, world!"}'
""",
    ),
}


def write(directory: Path, runtime: str) -> Path:
    """Returns the manifest's path. Nothing is replaced."""
    file, source = _SOURCES[runtime]
    identity = re.sub(r"[^A-Za-z0-9_.-]+", "-", directory.name).strip("_.-")[:100] or "greeting"
    entry = "" if runtime == "shell" else 'entry_point = "handle"\n'
    contents = {"capability.toml": _MANIFEST.format(id=identity, runtime=runtime, file=file, entry=entry), file: source}
    for name in contents:
        if os.path.lexists(directory / name):
            raise Conflict(f"there is a file {directory / name} already", "Choose another directory.")
    directory.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        (directory / name).write_text(content, "utf-8")
    return directory / "capability.toml"
