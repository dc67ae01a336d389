"""Brings a sandbox's commits to the host, as a bundle.

Only objects arrive, and git checks each of them in a repository that has no config and no hooks. The host's own
repository gets the objects and one branch.
"""

import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from fumehood.agent_client import calls
from fumehood.agent_client.messages import Command
from fumehood.agent_client.sinks import Tail, check_size
from fumehood.config import SandboxOptions
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.workspace import git
from fumehood.sandbox.workspace.baseline import Baseline
from fumehood.sandbox.workspace.repositories import Repository

MAX_BYTES = 1 << 30

_COMMIT = re.compile(rb"([0-9a-f]{40}|[0-9a-f]{64})\n")
# For each repository, a file has the sandbox's HEAD on one line and then, if any branch has new commits, their bundle.
# It is empty if the repository has no commit, or the image has no git.
_EXPORT = """set -e; export GIT_DIR=.git; cd "$1"; shift
git rev-parse --verify --quiet HEAD || exit 0
set -- --ignore-missing HEAD --branches --not "$@"
test -z "$(git rev-list -1 "$@")" || git bundle create --quiet - "$@"
"""


def _file(directory: Path, name: str) -> Path:
    return directory / f"{quote(os.fsencode(name), safe='')[-200:]}.commits"


async def save(
    guest: Guest, options: SandboxOptions, baseline: Baseline, directory: Path, max_bytes: int = MAX_BYTES
) -> None:
    """Store the commits that the sandbox has made in each repository of the workspace."""
    for name, repository in baseline.repositories.items():
        argv = ["sh", "-c", _EXPORT, "sh", f"./{name}", *repository.known]
        command = Command(argv=argv, env=guest.environment(), user=guest.user(options.user), cwd=baseline.target)
        new = _file(directory, name).with_suffix(".new")
        max_bytes -= await _export(guest, command, new, max_bytes)
        new.replace(_file(directory, name))


async def _export(guest: Guest, command: Command, path: Path, max_bytes: int) -> int:
    def add(kind: int, data: bytes) -> None:
        if kind == calls.STDOUT:
            check_size(file.tell() + len(data), max_bytes)
            file.write(data)
        else:
            errors.add(kind, data)

    errors = Tail()
    with path.open("wb") as file:
        ended = await guest.agent.run(command, None, add, calls.transfer_timeout(max_bytes))
        if ended.status:
            raise InvalidInput(f"git could not make a bundle in the sandbox{errors}", "Check the sandbox's repository.")
        return file.tell()


def fetch(
    directory: Path, repositories: Mapping[str, Repository], branch: str, *, force: bool, source: str | None = None
) -> str:
    """Point `branch` at the saved HEAD, or at the sandbox's branch `source`, and return that commit.

    A submodule gets the branch too, if its HEAD is a new commit.
    """
    if "." not in repositories:
        raise InvalidInput("the workspace is not the top of a git repository", "Make that directory the workspace.")
    reference = f"refs/heads/{branch}"
    is_valid = isinstance(branch, str) and branch not in ("HEAD", "@") and not re.search(r"^-|\0", branch)
    if not is_valid or (git.is_installed() and git.ask(repositories["."].own, "check-ref-format", reference) is None):
        raise InvalidInput(f"{branch!r:.80} cannot be a branch's name", "Give one such as agent/fix.")
    tips = {
        name: _import(_file(directory, name), each, source if name == "." else None)
        for name, each in repositories.items()
    }
    if not (top := tips["."]):
        raise NotFound("the sandbox's repository has no commit", "Commit there first. Its image must have git.")
    moves = {name: tip for name, tip in tips.items() if tip and (name == "." or tip not in repositories[name].known)}
    before = {name: _check_can_move(repositories[name], reference, tip, force=force) for name, tip in moves.items()}
    for name, tip in moves.items():
        git.run(repositories[name].own, "update-ref", "-m", "fumehood: fetch commits", reference, tip, before[name])
    return top


def _import(path: Path, repository: Repository, source: str | None) -> str | None:
    """Verify a saved bundle, add its objects to the repository, and return the sandbox's HEAD or `source`."""
    if not path.exists() or not path.stat().st_size:
        return None
    with path.open("rb", buffering=0) as file, tempfile.TemporaryDirectory(prefix="fumehood-") as temporary:
        if not (tip := _COMMIT.fullmatch(file.readline(66))):
            raise InvalidInput("the sandbox's git named no commit", "Check the sandbox's repository.")
        clean, bundle_at = Path(temporary), file.tell()
        isolated = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.devnull}
        kind = "sha1" if len(tip[1]) == 40 else "sha256"
        git.run(clean, "init", "--quiet", "--bare", "--template=", f"--object-format={kind}", env=isolated)
        isolated["GIT_OBJECT_DIRECTORY"] = str((repository.common / "objects").resolve())
        if (shallow := repository.common / "shallow").exists():
            (clean / "shallow").write_bytes(shallow.read_bytes())
        if header := file.read(1 << 20):
            (clean / "header").write_bytes(header := header[: header.find(b"\n\n") + 2])
            git.run(clean, "bundle", "verify", "--quiet", clean / "header", env=isolated)
            file.seek(bundle_at + len(header))
            git.run(clean, "index-pack", "--stdin", "--fix-thin", "--strict", stdin=file, env=isolated)
        if source and not (
            tip := re.search(rb"(?m)^(\w{40,64}) refs/heads/%s$" % re.escape(os.fsencode(source)), header)
        ):
            raise NotFound(f"the sandbox made no commit on a branch named {source!r}", "Leave it out, to get its HEAD.")
        if git.run(clean, "cat-file", "-t", tip[1].decode(), env=isolated) != b"commit\n":
            raise InvalidInput("the sandbox's HEAD is not a commit", "Check the sandbox's repository.")
    return tip[1].decode()


def _check_can_move(repository: Repository, reference: str, tip: str, *, force: bool) -> str:
    """Return the commit that the branch has now, or an empty string if there is no such branch."""
    old = git.ask(repository.own, "rev-parse", "--verify", "--quiet", reference) or ""
    if old != tip and f"\nbranch {reference}\n" in (git.ask(repository.own, "worktree", "list", "--porcelain") or ""):
        raise InvalidInput(f"{reference} is checked out on the host", "Name another branch, and merge that.")
    if old and not force and git.ask(repository.own, "merge-base", "--is-ancestor", old, tip) is None:
        cause = f"{reference} has commits that the sandbox's HEAD lacks"
        raise InvalidInput(cause, "Name another branch, or force the update to drop them.")
    return old
