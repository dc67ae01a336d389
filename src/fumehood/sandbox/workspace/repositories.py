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

from fumehood.agent_client.messages import FileStatus
from fumehood.agent_client.sinks import Tree, Wanted
from fumehood.sandbox.fs import trees
from fumehood.sandbox.workspace import git

# Anything else may be a tool's or a person's own file, such as saved credentials. Reflogs and FETCH_HEAD can have URLs.
_COPIED = re.compile(
    r"(objects|refs|reftable|info|hooks|lfs|rr-cache|sequencer|rebase-\w+)(/.*)?(?<!\.lock)|logs(/refs(/stash)?)?"
    r"|(?!FETCH_HEAD)[A-Z_]*(HEAD|MSG|MODE)|packed-refs|shallow|index|sharedindex\.\w+",
    re.DOTALL,
)
# A linked worktree has its own of these, so the main worktree's must not show through.
_PER_WORKTREE = re.compile(r"[A-Z_]+|(shared)?index.*|rebase-.*|sequencer|refs/(bisect|worktree)|info/sparse-checkout")
_SETTINGS = re.compile(
    r"(core|extensions|pull|push|merge|diff|rebase|index|init|apply|status|log|branch|submodule)\..*"
    r"|user\.(name|email)|remote\..*\.(url|pushurl|fetch|push|promisor|partialclonefilter)"
)
_HOST_ONLY_SETTINGS = re.compile(
    r"core\.(bare|worktree|sshcommand|askpass|gitproxy|fsmonitor)|extensions\.worktreeconfig"
)
_URL = re.compile(r"://(?:[^/]*@)?([^?#\s]*)\S*")
_MAX_KNOWN = 1000


class Repository(NamedTuple):
    """`own` has HEAD and the index, and `common` the objects. `known` has the commits of HEAD and the branches."""

    own: Path
    common: Path
    known: list[str]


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
    if not (common / "objects").is_dir():
        return None
    commits = git.ask(own, "rev-list", "--no-walk=unsorted", "--ignore-missing", "HEAD", "--branches") or ""
    return Repository(own, common, commits.split()[:_MAX_KNOWN])


def excludes(repository: Repository) -> list[Path]:
    """Return git's ignore files that are not in the working tree: the user's, and then the repository's."""
    default = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "git/ignore")
    named = git.ask(repository.own, "config", "--no-includes", "--path", "core.excludesFile")
    return [Path(named) if named else default, repository.common / "info/exclude"]


def _first_line(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        return os.fsdecode(file.readline(4096).rstrip(b"\r\n").replace(b"\0", b""))
    return ""


def tracked(repository: Repository, directory: Path) -> list[str]:
    names = git.ask(repository.own, f"--work-tree={directory.resolve()}", "ls-files", "-z", "--full-name", ":/")
    return (names or "").split("\0")[:-1]


def sources(repository: Repository, wanted: Wanted) -> Iterator[tuple[Path, Tree]]:
    """Yield each directory to copy into the sandbox's `.git`, with what to take of it."""

    def is_copied(name: str, status: FileStatus) -> bool:
        return bool(_COPIED.fullmatch(name)) and wanted(name, status)

    def is_shared(name: str, status: FileStatus) -> bool:
        return not _PER_WORKTREE.fullmatch(name) and is_copied(name, status)

    if repository.common != repository.own:
        yield repository.common, trees.scan_host(repository.common, is_shared)
    yield repository.own, trees.scan_host(repository.own, is_copied)


def config(repository: Repository) -> bytes | None:
    """Return the config for the sandbox's copy, if the repository has one and git is there to read it."""
    lines = []
    for path in filter(Path.is_file, (repository.common / "config", repository.own / "config.worktree")):
        for entry in (git.ask(repository.own, "config", "--file", path, "--list", "-z") or "").split("\0")[:-1]:
            key, has_value, value = entry.partition("\n")
            if _SETTINGS.fullmatch(key) and not _HOST_ONLY_SETTINGS.fullmatch(key):
                section, _, rest = key.partition(".")
                subsection, dot, name = rest.rpartition(".")
                lines.append(f"[{section} {_quoted(subsection)}]" if dot else f"[{section}]")
                lines.append(f"\t{name} = {_quoted(value)}" if has_value else f"\t{name}")
    return os.fsencode("\n".join(lines) + "\n") if lines else None


def _quoted(value: str) -> str:
    """Quote a value for a config file. A URL loses its user, password and query."""
    value = _URL.sub(r"://\1", value)
    return '"' + value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
