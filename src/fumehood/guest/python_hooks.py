"""The files that the image's Python loads as it starts for `run`: `sitecustomize.py`, and what that imports."""

import os
import sys

from fumehood.wire.frames import Message

DIRECTORY = "/dev/.python"

_MODULES = ("sitecustomize", "standby_hook")
_FILES = {f"{name}.py": f"{name}.py" for name in _MODULES} | {"buffered_stdout.so": "_fumehood_output.abi3.so"}
# Outside a VM the agent has bytecode, which an image with the same version of Python can use too.
_BYTECODE = [f"__pycache__/{name}.{sys.implementation.cache_tag}.pyc" for name in _MODULES]


def read() -> dict[str, bytes]:
    files, directory = {}, os.path.dirname(__file__)
    bytecode = _BYTECODE if os.path.exists(f"{directory}/__pycache__") else []
    for source, target in (_FILES | {name: name for name in bytecode}).items():
        with open(f"{directory}/{source}", "rb", buffering=0) as file:
            files[target] = file.readall()
    return files


def install(files: dict[str, bytes]) -> None:
    """Write the files. The workload's init does this, inside its root."""
    os.makedirs(f"{DIRECTORY}/__pycache__")
    for name, content in files.items():
        with open(f"{DIRECTORY}/{name}", "wb", buffering=0) as file:
            file.write(content)


def can_load(request: Message) -> bool:
    """An empty variable could not be told from an empty entry, which stands for the working directory."""
    return bool(request["env"].get("PYTHONPATH") != "")


def with_hooks(request: Message, **variables: str) -> Message:
    env = request["env"] | variables
    env["PYTHONPATH"] = DIRECTORY + (f":{env['PYTHONPATH']}" if "PYTHONPATH" in env else "")
    return request | {"env": env}
