"""The `collect` request, which sends the host the files that match glob patterns."""

import glob
import os
from collections.abc import Iterator

from fumehood.guest.reporting import RequestError
from fumehood.guest.users import User
from fumehood.wire import bundle
from fumehood.wire.frames import Message
from fumehood.wire.session import CHUNK


def collect(request: Message, user: User) -> None:
    """Write the files that match the request's patterns to standard output, as a bundle."""
    names = {name for pattern in request["patterns"] for name in _matching_files(pattern)}
    with open(1, "wb") as output:
        for name in sorted(names - set(request["except"])):
            with open(name, "rb") as file:
                status = os.fstat(file.fileno())
                output.write(bundle.Entry(name, status.st_mode, status.st_size).encode())
                output.flush()
                left = status.st_size
                while left:
                    if not (data := file.read(min(left, CHUNK))):
                        raise RequestError(f"{name!r} shrank while it was read")
                    left -= output.write(data)


def _matching_files(pattern: str) -> Iterator[str]:
    for match in _expand("/" if pattern.startswith("/") else "", pattern.strip("/").split("/")):
        below = (os.path.join(parent, name) for parent, _, names in os.walk(match or ".") for name in names)
        yield from (os.path.normpath(path) for path in (match, *below) if os.path.isfile(path))


def _expand(start: str, parts: list[str]) -> Iterator[str]:
    """Expand a pattern as `glob` does, except that `**` follows no symlink, which could repeat files or loop."""
    if not parts or parts == ["**"]:
        yield start
    elif parts[0] == "**":
        for parent, children, _ in os.walk(start or "."):
            children[:] = [name for name in children if not name.startswith(".")]
            yield from _expand(parent, parts[1:])
    else:
        for name in glob.glob(parts[0], root_dir=start or "."):
            path = os.path.join(start, name)
            if name == parts[0] or not (os.path.islink(path) and os.path.isdir(path)):
                yield from _expand(path, parts[1:])
