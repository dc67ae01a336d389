"""The git repositories in a workspace, and what a sandbox gets of each.

A linked worktree or a submodule keeps its repository elsewhere. In the sandbox each has an ordinary `.git` directory
instead. Its config is written anew from the settings that cannot hold a credential.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fumehood.agent_client.sinks import Tree, Wanted
from fumehood.sandbox.fs import trees
from fumehood.sandbox.workspace import git

# These are other repositories, may have a URL with a password, or say where the host keeps things.
_LEFT_OUT = re.compile(
    r"config.*|worktrees|modules|FETCH_HEAD|commondir|gitdir|locked|logs/(?!refs(/stash)?$).*|.*\.lock"
)
# A linked worktree has its own of these, so the main worktree's must not show through.
_PER_WORKTREE = re.compile(r"[A-Z_]+|(shared)?index.*|rebase-.*|sequencer|refs/(bisect|worktree)|info/sparse-checkout")
_SETTINGS = re.compile(
    r"(core|extensions|pull|push|merge|diff|rebase|index|init|apply|status|log|branch|submodule)\..*"
    r"|user\.(name|email)|remote\..*\.(url|pushurl|fetch|push|promisor|partialclonefilter)"
)
_HOSTS_SETTINGS = re.compile(r"core\.(bare|worktree|sshcommand|askpass|gitproxy|fsmonitor)|extensions\.worktreeconfig")
_URL = re.compile(r"(?is)(\w+://)(?:[^/]*@)?([^?#]*).*")


class Repository(NamedTuple):
    """`own` has HEAD and the index, and `common` the objects. `start` is the commit that was checked out."""

    own: Path
    common: Path
    start: str | None


def find(directory: Path, workspace: Path) -> Repository | None:
    """Return the repository whose working tree is `directory`.

    A `.git` file can name any directory of the host. So one outside the workspace counts only if it points back.
    """
    own = directory / ".git"
    if own.is_symlink():
        return None
    if own.is_file():
        own = (directory / _first_line(own).removeprefix("gitdir: ")).resolve()
        worktree = git.ask(directory, "config", "--file", own / "config", "core.worktree") if own.is_dir() else None
        points_back = (own / _first_line(own / "gitdir")).resolve().parent, (own / (worktree or ".")).resolve()
        if not own.is_relative_to(workspace.resolve()) and directory.resolve() not in points_back:
            return None
    if not (own / "HEAD").is_file():
        return None
    common = (own / _first_line(own / "commondir")).resolve() if own.parent.name == "worktrees" else own
    if common not in (own, own.parent.parent):
        return None
    return Repository(own, common, git.ask(own, "rev-parse", "--verify", "--quiet", "HEAD"))


def _first_line(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        return os.fsdecode(file.readline(4096).rstrip(b"\r\n").replace(b"\0", b""))
    return ""


def tracked(repository: Repository, directory: Path) -> list[str]:
    names = git.ask(repository.own, f"--work-tree={directory.resolve()}", "ls-files", "-z", "--full-name", ":/")
    return (names or "").split("\0")[:-1]


def sources(repository: Repository, wanted: Wanted) -> Iterator[tuple[Path, Tree]]:
    """Yield each directory to copy into the sandbox's `.git`, with what to take of it."""

    def scan(top: Path, *left_out: re.Pattern[str]) -> tuple[Path, Tree]:
        return top, trees.scan_host(
            top, lambda name, status: not any(each.fullmatch(name) for each in left_out) and wanted(name, status)
        )

    if repository.common != repository.own:
        yield scan(repository.common, _LEFT_OUT, _PER_WORKTREE)
    yield scan(repository.own, _LEFT_OUT)


def config(repository: Repository) -> bytes | None:
    """Return the config for the sandbox's copy, if the repository has one and git is there to read it."""
    lines = []
    for path in filter(Path.is_file, (repository.common / "config", repository.own / "config.worktree")):
        for entry in (git.ask(repository.own, "config", "--file", path, "--list", "-z") or "").split("\0")[:-1]:
            key, has_value, value = entry.partition("\n")
            if _SETTINGS.fullmatch(key) and not _HOSTS_SETTINGS.fullmatch(key):
                section, _, rest = key.partition(".")
                subsection, dot, name = rest.rpartition(".")
                lines.append(f"[{section} {_quoted(subsection)}]" if dot else f"[{section}]")
                lines.append(f"\t{name} = {_quoted(value)}" if has_value else f"\t{name}")
    return os.fsencode("\n".join(lines) + "\n") if lines else None


def _quoted(value: str) -> str:
    """Quote a value for a config file. A URL loses its user, password and query."""
    if url := _URL.fullmatch(value):
        value = url[1] + url[2]
    return '"' + value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
