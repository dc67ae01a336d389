"""Build capability manifests."""

import os
import textwrap

ECHO = "def main(value):\n    return value"
JAVASCRIPT = {"runtime": "javascript", "entry_point": "main"}


def manifest(source=ECHO, **fields):
    """Return a manifest with a unique id. For Python, `entry_point` defaults to `main`."""
    usual = {"id": f"test-{os.urandom(4).hex()}", "runtime": "python", "source": source and textwrap.dedent(source)}
    if fields.get("runtime", "python") == "python":
        usual["entry_point"] = "main"
    return {name: value for name, value in (usual | fields).items() if value is not None}


def write(directory, files):
    for name, content in files.items():
        (path := directory / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return directory
