"""Turn the steps of a `fumehood.Image` into build steps."""

import shlex
from pathlib import Path
from typing import Any

from fumehood._util import tasks
from fumehood._util.progress import Gauge
from fumehood.config import HostConfig
from fumehood.images import downloads, image
from fumehood.images.files import directories
from fumehood.images.files.tree import Tree
from fumehood.images.plans import budget, copying, dockerfile
from fumehood.images.plans.sources import Source
from fumehood.images.plans.stages import Copy, Stage
from fumehood.model import text
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.model.image_spec import Image
from fumehood.model.policy import Network
from fumehood.storage.store import Store

_WORKDIR = "/workspace"
_NODE = "/opt/node"

# Packages are passed as arguments, so the shell never parses them. These scripts are part of each step's cache key.
_PRELUDE = """set -e
need() { command -v "$1" >/dev/null || { echo "The image has no $1." >&2; exit 127; }; }
apt_install() {
    need apt-get
    export DEBIAN_FRONTEND=noninteractive
    mkdir -p /usr/share/man/man1 /usr/share/man/man7
    apt-get -o APT::Update::Error-Mode=any -o Acquire::Languages=none update
    apt-get -o Dpkg::Options::=--force-unsafe-io install --yes --no-install-recommends "$@"
    apt-get clean
    rm -rf /var/lib/apt/lists/*
}
"""
_INSTALL = {
    "apt": 'apt_install "$@"',
    "pip": """python3 -m pip --version >/dev/null 2>&1 || apt_install python3-pip
export PIP_BREAK_SYSTEM_PACKAGES=1 PIP_ROOT_USER_ACTION=ignore PIP_RETRIES=3
python3 -m pip install --no-cache-dir --disable-pip-version-check "$@"
""",
    # Both `require` and `import` look in /node_modules last of all, but npm cannot install there.
    "npm": f"""command -v npm >/dev/null || apt_install npm
mkdir -p {_NODE}
npm install --prefix {_NODE} --cache /tmp/.npm --no-audit --no-fund --no-update-notifier "$@"
rm -rf /tmp/.npm
ln -sfnT {_NODE}/node_modules /node_modules
""",
}


async def plan(store: Store, recipe: Image, source: Source | None, host: HostConfig, network: Network) -> Stage:
    """Return the final stage of the build, which starts from the Dockerfile in `source` if there is one.

    Base images that are not in the store are pulled, and what `ADD` names is downloaded.
    """

    async def stage_on(name: str) -> Stage:
        if name == "scratch":
            return Stage.on(None)
        return Stage.on(await image.ensure(store, source.stored_name(name) if source else name, host))

    if source:
        limit = budget.Budget(budget.FOR_A_TENANT) if store.is_untrusted else budget.Budget()
        planner = dockerfile.Planner(source, limit, stage_on, lambda each: downloads.fetch(store, each, network, host))
        stage = await planner.target()
    else:
        assert isinstance(recipe._base, str)
        stage = await stage_on(recipe._base)
    for step in recipe._steps:
        await tasks.in_thread(_add_step, stage, step, host)
    return stage


def _add_step(stage: Stage, step: tuple[Any, ...], host: HostConfig) -> None:
    config = stage.configuration
    match step:
        case "apt" | "pip" | "npm" as tool, packages:
            argv = ["/bin/sh", "-c", _PRELUDE + _INSTALL[tool], tool, *packages]
            stage.run(_title(tool, packages), argv, "/", {}, user="0")
            if tool == "npm" and (programs := f"{_NODE}/node_modules/.bin") not in config.env["PATH"].split(":"):
                config.env["PATH"] += f":{programs}"
        case "run", argv:
            stage.run(_title("run", argv[2:] if argv[:2] == ["/bin/sh", "-c"] else argv), argv, _WORKDIR, {})
        case "copy", source, target:
            tree, patterns = _read(source, host), ["*"]
            content = copying.digest(copying.select(tree, patterns), Gauge())
            where = stage.absolute(target, _WORKDIR)
            stage.steps.append(Copy(_title("copy", [str(source)]), tree, patterns, where, content))
        case "env", variables:
            config.env.update(variables)
        case "workdir", path:
            stage.change_directory(_title("workdir", [path]), path, _WORKDIR)
        case "user", user:
            config.user = user
        case "start", command, ready, timeout:
            if not (command := command or config.entrypoint + config.command):
                raise InvalidInput("the image has no ENTRYPOINT or CMD to start", "Give a start command.")
            config.start = {"command": command, "ready": ready, "timeout": timeout}


def _read(source: Path, host: HostConfig) -> Tree:
    """Return a tree whose only top-level entry is `source`."""
    if not source.is_file() and not source.is_dir():
        raise NotFound(f"there is no file or directory {source}", "Check the path, which is on the host.")
    directories.add(tree := Tree(host.max_image_bytes), source, at=(source.name or "top",))
    return tree


def _title(kind: str, words: list[str]) -> str:
    return f"{kind} {text.printable(' '.join((words[0] if len(words) == 1 else shlex.join(words)).split()))[:80]}"
