"""The files that the image's Python loads as it starts for `run`: `sitecustomize.py`, and what that imports."""

import os

from fumehood.wire.frames import Message

DIRECTORY = "/dev/.python"

_FILES = {
    "sitecustomize.py": "sitecustomize.py",
    "standby_hook.py": "standby_hook.py",
    "buffered_stdout.so": "_fumehood_output.abi3.so",
}


def read() -> dict[str, bytes]:
    files = {}
    for source, target in _FILES.items():
        with open(os.path.join(os.path.dirname(__file__), source), "rb", buffering=0) as file:
            files[target] = file.readall()
    return files


def install(files: dict[str, bytes]) -> None:
    """Write the files. The workload's init does this, inside its root."""
    os.mkdir(DIRECTORY)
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
