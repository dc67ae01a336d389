"""`fumehood.toml`: a project's own flags for `fumehood shell`.

The file may come from a cloned repository, or from a sandbox that wrote to the workspace. So if it asks for anything of
the host, the person must accept it first, and again after each change.
"""

import hashlib
import os
import shlex
import sys
from pathlib import Path

from fumehood.cli import render
from fumehood.model import text
from fumehood.model.errors import InvalidInput

NAME = "fumehood.toml"

_MAX_BYTES = 64 << 10
_VALUES = ("setup", "user", "cpus", "memory", "disk", "max_processes", "image")
_LISTS = ("ignore", "deny", "allow", "apt", "pip", "npm", "secret", "mount", "volume", "publish")
_SWITCHES = ("sync", "ask")
# These stay within the sandbox. An image does not, since it is pulled or built with the host's network.
_HARMLESS = {"setup", "user", "ignore", "deny", "env", "ask"}


def find() -> Path | None:
    """Look in the working directory and above it, up to the top of its repository."""
    directories = [Path.cwd(), *Path.cwd().parents]
    top = next((number for number, each in enumerate(directories) if os.path.lexists(each / ".git")), 0)
    return next((each / NAME for each in directories[: top + 1] if (each / NAME).is_file()), None)


def flags(path: Path, home: Path, *, accept: bool) -> list[str]:
    """Return the flags that the file stands for, once the person has accepted them."""
    with path.open("rb") as file:
        if len(data := file.read(_MAX_BYTES + 1)) > _MAX_BYTES:
            raise InvalidInput(f"{path} is over {text.format_size(_MAX_BYTES)}", "Move long scripts to a file.")
    table = text.parse_toml(text.decode(data, str(path)), str(path))
    words = {key: _words(key, value, path) for key, value in table.items()}
    found = [word for each in words.values() for word in each]
    if any(each for key, each in words.items() if key not in _HARMLESS):
        _require_acceptance(path, found, home, accept=accept)
    return [f"--workspace={path.parent}", *found]


def _words(key: str, value: object, path: Path) -> list[str]:
    flag = f"--{key.replace('_', '-')}"
    if key in _VALUES and type(value) in (str, int):
        return [f"{flag}={value}"]
    if key in _SWITCHES and isinstance(value, bool):
        return [flag] * value
    if key == "env" and isinstance(value, dict) and all(type(each) in (str, int) for each in value.values()):
        return [f"--env={name}={each}" for name, each in value.items()]
    listed = value if isinstance(value, list) else [value]
    if key in _LISTS and all(type(each) in (str, int) for each in listed):
        # A mount's source is relative to the file, not to where the command runs.
        return [
            f"{flag}={path.parent / os.path.expanduser(each) if key == 'mount' else each}" for each in map(str, listed)
        ]
    if key not in (known := (*_VALUES, *_LISTS, *_SWITCHES, "env")):
        raise InvalidInput(f"{path} has no setting {key!r}", text.suggest(key, known))
    kind = "a table" if key == "env" else "a list" if key in _LISTS else "true or false" if key in _SWITCHES else "text"
    raise InvalidInput(f"{key} in {path} cannot be {value!r:.80}", f"It must be {kind}.")


def _require_acceptance(path: Path, words: list[str], home: Path, *, accept: bool) -> None:
    digest = hashlib.sha256(repr((str(path.resolve()), words)).encode()).hexdigest()
    if (record := home / "accepted" / digest).exists():
        return
    render.warn(f"{path} asks for:\n" + "\n".join(f"  {shlex.quote(ascii(word)[1:-1])}" for word in words))
    if not accept and sys.stdin and sys.stdin.isatty():
        print("Accept it? [y/N] ", end="", file=sys.stderr, flush=True)
        accept = os.read(0, 1024).strip().lower() in (b"y", b"yes")
    if not accept:
        raise InvalidInput(
            f"{path} has not been accepted", "Read it and add --accept, or add --no-project to ignore it."
        )
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    record.parent.mkdir(mode=0o700, exist_ok=True)
    record.write_bytes(os.fsencode(path))
