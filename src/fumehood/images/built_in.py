"""The built-in images, which are made from Debian on first use."""

from pathlib import Path

from fumehood._util import progress, tasks
from fumehood.config import HostConfig
from fumehood.config.options import DOCKER
from fumehood.images import debian, dedup, wheels
from fumehood.images.configuration import PATH, Configuration
from fumehood.model import languages
from fumehood.storage.store import Record, remove_tree

# What dpkg and the packages' scripts need before anything is installed. Only these are unpacked twice.
_BOOTSTRAP = ("?essential", "mawk", "fakeroot")
_BASE = ("apt", "netbase", "tzdata", "procps", "ca-certificates")
_PYTHON = ("python3", "python3-pip", "python3-venv", "python-is-python3", "git", "curl")
_SCIENCE = (
    *("python3-numpy", "python3-pandas", "python3-scipy", "python3-matplotlib", "python3-sklearn"),
    *("python3-seaborn", "python3-openpyxl", "python3-jinja2", "python3-tabulate", "python3-ipython"),
)
_NODE = ("nodejs", "esbuild")  # The TypeScript interpreter compiles with esbuild.
_JDK = "default-jdk-headless"
# The packages that programs written for E2B's templates expect. These images also have E2B's user account.
_E2B_PACKAGES = (*_PYTHON, *_NODE, "npm", "sudo", "wget")
E2B, E2B_INTERPRETER = "@e2b", "@e2b-interpreter"
ACCOUNT, HOME = "user", "/home/user"
PACKAGES = {
    "@python": (*_PYTHON, "wget", "jq", "openssh-client", "nano"),
    "@datascience": (*_PYTHON, *_SCIENCE),
    E2B: _E2B_PACKAGES,
    E2B_INTERPRETER: (*_E2B_PACKAGES, *_SCIENCE, "r-base-core", _JDK),
    "@node": _NODE,
    "@shell": ("curl", "jq"),
    "@ruby": ("ruby",),
    "@lua": ("lua5.4",),
    "@cpp": ("gcc", "g++", "libc6-dev"),
    "@go": ("golang-go",),
    "@rust": ("rustc",),
    "@java": (_JDK,),
    DOCKER: ("docker.io", "docker-cli", "docker-compose", "iptables", "mount", "curl", "jq"),
}
_WITH_WHEELS = ("@datascience", E2B_INTERPRETER)
# Raised when an image gains packages. One that is already built stays as it is, and `doctor` points it out.
_REVISIONS = {"@datascience": 2, "@node": 2, E2B: 2, E2B_INTERPRETER: 2}
# The script that does a compiler's slow work once, and its arguments.
_WARMING = {
    "@cpp": ("warm_cpp.sh", languages.CPP_FLAGS),
    "@go": ("warm_go.sh",),
    "@java": ("warm_java.sh", languages.JAVAC_CLASS_DATA, " ".join(languages.JVM_FLAGS)),
}
# With this, Go takes the standard library from GOROOT, where any user can read it and no cache's trimming removes it.
_ENV = {"@go": {"GODEBUG": "installgoroot=all"}}


async def build(name: str, disk: Path, host: HostConfig) -> Record:
    tree = disk.with_name("tree")
    has_account = name in (E2B, E2B_INTERPRETER)
    script = [_script("install.sh"), "install", *(add_account_command(ACCOUNT) if has_account else _warming(name))]
    with progress.step(f"Downloading Debian's packages for {name}") as detail:
        unpacked = (*_BOOTSTRAP, wheels.PIP) if name in _WITH_WHEELS else _BOOTSTRAP
        await debian.unpack(tree, unpacked, host, detail, download=(*_BASE, *PACKAGES[name]))
        is_whole = name not in _WITH_WHEELS or await wheels.download(tree, name, detail)
    with progress.step(f"Building the image {name}") as detail:
        fakeroot = ["FAKEROOTDONTTRYCHOWN=1", "fakeroot-sysv"]
        await debian.run_inside(tree, [*fakeroot, "sh", "-c", *script], host, detail, proc=_JDK in PACKAGES[name])
        digests = dedup.digests(tree)
        archive = (tree / "image.tar").rename(disk.with_name("image.tar"))
        async with tasks.group() as group:
            group.create_task(debian.pack(archive, disk, detail))
            group.create_task(tasks.in_thread(remove_tree, tree))
        archive.unlink()
    env = {"PATH": PATH, "LANG": "C.UTF-8", **_ENV.get(name, {})}
    record: Record = {"suite": debian.SUITE, "env": env, "user": "0", "workdir": "/workspace", "digests": digests}
    record |= {"revision": _REVISIONS.get(name, 1)} if is_whole else {}
    record |= {"user": ACCOUNT, "workdir": HOME} if has_account else {}
    return record | ({"oci": _with_dockerd(env).to_oci()} if name == DOCKER else {})


def is_outdated(name: str, record: Record) -> bool:
    """Return whether building this image again would add packages to it."""
    return bool(record.get("revision", 1) < _REVISIONS.get(name, 1))


def add_account_command(name: str) -> list[str]:
    """Return a command that adds the account to any image that lacks it."""
    return ["/bin/sh", "-c", _script("account.sh"), "account", name]


def _warming(name: str) -> list[str]:
    if name not in _WARMING:
        return ["true"]
    script, *arguments = _WARMING[name]
    return ["/bin/sh", "-c", _script(script), "warm", *arguments]


def _script(name: str) -> str:
    return Path(__file__).with_name(name).read_text()


def _with_dockerd(env: dict[str, str]) -> Configuration:
    command = ["/bin/sh", "-c", _script("dockerd.sh")]
    # Polling too often would starve the daemon on an emulated CPU.
    ready = ["/bin/sh", "-c", "until [ -S /run/docker.sock ]; do sleep 0.2; done; docker version"]
    return Configuration(env, workdir="/workspace", start={"command": command, "ready": ready, "timeout": 1800})
