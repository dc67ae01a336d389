"""Images: the read-only root that commands see. The built-in ones are made from Debian on first use."""

from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from fumehood import progress, tasks, text
from fumehood.config import Settings
from fumehood.errors import NotFound
from fumehood.images import debian, twins
from fumehood.store import Entry, Record, Store, remove_tree

DEFAULT = "@python"

_DISK = "root.squashfs"
_BASE = ("?essential", "apt", "mawk", "fakeroot", "netbase", "tzdata", "procps", "ca-certificates")
_BUILT_IN = {
    "@python": (
        *("python3", "python3-pip", "python3-venv", "python-is-python3"),
        *("git", "curl", "wget", "jq", "openssh-client", "nano"),
    ),
    "@datascience": (
        *("python3", "python3-pip", "python3-venv", "python-is-python3", "git", "curl"),
        *("python3-numpy", "python3-pandas", "python3-scipy", "python3-matplotlib", "python3-sklearn"),
        *("python3-seaborn", "python3-openpyxl", "python3-jinja2"),
    ),
    "@node": ("nodejs",),
    "@shell": ("curl", "jq"),
    "@ruby": ("ruby",),
    "@lua": ("lua5.4",),
}
_ENV = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8"}


@dataclass(frozen=True)
class Image:
    name: str
    id: str
    disk: Path
    env: dict[str, str]
    user: str
    workdir: str
    digests: dict[str, str]


def find(store: Store, name: str) -> Entry | None:
    return store.find("images", name)


async def ensure(store: Store, name: str, settings: Settings) -> Image:
    if name not in _BUILT_IN:
        raise NotFound(f"there is no image named {name!r}", text.suggest(name, _BUILT_IN))

    async def build(directory: Path) -> Record:
        tree = directory / "tree"
        script = resources.files(__package__).joinpath("install.sh").read_text()
        with progress.step(f"Downloading Debian's packages for {name}") as detail:
            await debian.unpack(tree, (*_BASE, *_BUILT_IN[name]), settings, detail)
        with progress.step(f"Building the image {name}") as detail:
            fakeroot = ["FAKEROOTDONTTRYCHOWN=1", "fakeroot-sysv"]
            await debian.run_inside(tree, [*fakeroot, "sh", "-c", script], settings, detail)
            await debian.pack(tree / "image.tar", directory / _DISK, detail)
            digests = twins.digests(tree)
            await tasks.in_thread(remove_tree, tree)
        return {"suite": debian.SUITE, "env": _ENV, "user": "0", "workdir": "/workspace", "digests": digests}

    entry = await store.ensure("images", name, build)
    return Image(
        name, entry.id, entry.path / _DISK, *(entry.record[key] for key in ("env", "user", "workdir", "digests"))
    )
