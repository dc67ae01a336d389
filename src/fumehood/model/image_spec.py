"""`Image`, which describes how to build an image. `sandbox/build/` runs the build."""

import copy
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.model.policy import Network
from fumehood.model.values import Command

MAX_SECRET_BYTES = 500 << 10


class Dockerfile(NamedTuple):
    path: Path
    context: Path
    args: dict[str, str]
    target: str | None


class Image:
    """A base image and build steps, to pass as `image=`. It is built on first use, and each step is cached.

    Each method returns a new `Image`. `network` is what the steps may reach, by default the `build_allow` setting.
    """

    def __init__(self, base: str = "@python", *, network: Network | None = None) -> None:
        self._base: str | Dockerfile = checks.checked("the base image", checks.string, base)
        self._network: Network | None = None if network is None else checks.network(network)
        self._steps: tuple[tuple[Any, ...], ...] = ()
        self._secrets: dict[str, bytes | Path] = {}

    @classmethod
    def from_dockerfile(
        cls,
        path: str | os.PathLike[str] = "Dockerfile",
        *,
        context: str | os.PathLike[str] | None = None,
        args: Mapping[str, str] | None = None,
        target: str | None = None,
        network: Network | None = None,
        secrets: Mapping[str, str | bytes | os.PathLike[str]] | None = None,
    ) -> Self:
        """Describe a Dockerfile's image. `path` may be its directory, which is also the default `context`.

        `secrets` are for `RUN --mount=type=secret`. Each id maps to a value, or to the `Path` of a file that has it.
        """
        file = checks.checked("path", checks.host_path, path)
        if file.is_dir():
            named = (file / name for name in ("Dockerfile", "Containerfile", "dockerfile"))
            file = next(filter(os.path.exists, named), file / "Dockerfile")
        image = cls(network=network)
        image._secrets = _secrets({} if secrets is None else secrets)
        image._base = Dockerfile(
            file,
            file.parent if context is None else checks.checked("context", checks.host_path, context),
            checks.env({} if args is None else args),
            None if target is None else checks.checked("target", checks.string, target),
        )
        return image

    def _with_step(self, *step: Any) -> Self:
        image = copy.copy(self)
        image._steps = (*self._steps, step)
        return image

    def apt(self, *packages: str | Sequence[str]) -> Self:
        """Install Debian packages, without their recommended packages."""
        return self._install("apt", packages)

    def pip(self, *packages: str | Sequence[str]) -> Self:
        """Install Python packages, each a requirement such as `numpy>=2`."""
        return self._install("pip", packages)

    def npm(self, *packages: str | Sequence[str]) -> Self:
        """Install Node.js packages so that a script in any directory can load them."""
        return self._install("npm", packages)

    def _install(self, tool: str, given: tuple[object, ...]) -> Self:
        listed = [each for one in given for each in (one if isinstance(one, list | tuple) else [one])]
        packages = [checks.checked(f"a package for {tool}", checks.string, each) for each in listed]
        for package in packages:
            if package.startswith("-"):
                raise InvalidInput(f"{package!r:.80} is an option, not a package", f"Use run() for {tool}'s options.")
        return self._with_step(tool, packages) if packages else self

    def copy(self, source: str | os.PathLike[str], target: str) -> Self:
        """Copy a host file, or the contents of a host directory. A `target` that ends in `/` is a directory."""
        path = checks.checked("source", checks.host_path, source)
        return self._with_step("copy", path, checks.checked("target", _guest_path, target))

    def run(self, command: Command) -> Self:
        """Run a command, and keep what it writes. A list is argv; a string goes to `sh -c`."""
        return self._with_step("run", checks.checked("the command", argv_of, command))

    def env(self, variables: Mapping[str, str] | None = None, /, **more: str) -> Self:
        """Set environment variables for later steps and for every sandbox."""
        return self._with_step("env", checks.env({} if variables is None else variables) | checks.env(more))

    def workdir(self, path: str) -> Self:
        """Set the working directory, and create it if it is missing."""
        return self._with_step("workdir", checks.checked("workdir", _guest_path, path))

    def user(self, user: str | int) -> Self:
        """Set the user of later commands. Packages are still installed by root."""
        return self._with_step("user", checks.checked("user", checks.user, user))

    def start(self, command: Command | None = None, *, ready: int | Command | None = None, timeout: float = 60) -> Self:
        """Run a service in every sandbox. Without `command`, that is the image's `ENTRYPOINT` and `CMD`.

        `ready` is a port that must accept a connection, or a command that must succeed, within `timeout` seconds.
        """
        argv = [] if command is None else checks.checked("the start command", argv_of, command)
        is_port = isinstance(ready, int) or (isinstance(ready, str) and re.fullmatch(r"\s*[0-9]+\s*", ready))
        check = [] if ready is None else checks.checked("ready", checks.port if is_port else argv_of, ready)
        return self._with_step("start", argv, check, checks.checked("timeout", checks.seconds, timeout))

    def __repr__(self) -> str:
        base = self._base if isinstance(self._base, str) else self._base.path
        return f"<Image from {base}{''.join(f', {step[0]}' for step in self._steps)}>"


def name_or_spec(value: object) -> str | Image:
    try:
        return value if isinstance(value, Image) else checks.string(value)
    except ValueError:
        raise ValueError("an image's name, or a fumehood.Image") from None


def _secrets(given: object) -> dict[str, bytes | Path]:
    # These errors never show a value.
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InvalidInput("secrets must map ids to values", 'Give one such as {"token": value}.')
    found: dict[str, bytes | Path] = {}
    for name, value in given.items():
        if not isinstance(value, str | bytes | os.PathLike):
            raise InvalidInput(f"the secret {name} cannot be a {type(value).__name__}", "Give a str, bytes or a Path.")
        found[name] = checks.host_path(value) if isinstance(value, os.PathLike) else os.fsencode(value)
    return found


def check_secrets(secrets: Mapping[str, bytes]) -> None:
    for name, value in secrets.items():
        if len(value) > MAX_SECRET_BYTES:
            raise InvalidInput(f"the secret {name!r:.80} is over 500 KiB", "Check that it is the right file.")


def _guest_path(value: object) -> str:
    return checks.string(os.fspath(value) if isinstance(value, os.PathLike) else value)


def argv_of(command: object) -> list[str]:
    words = ["/bin/sh", "-c", command] if isinstance(command, str) and command.strip() else command
    if isinstance(words, list | tuple):
        argv = [os.fspath(word) if isinstance(word, os.PathLike) else word for word in words]
        if argv and argv[0] and all(isinstance(word, str) and "\0" not in word for word in argv):
            return argv
    raise ValueError('a string for the shell, or a list such as ["make", "install"]')
