"""What a workspace held when the host and the guest were last in sync, and what the guest is known to hold now."""

import copy
import hashlib
import os
import posixpath
import stat
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Literal, NamedTuple

from fumehood._util import tasks
from fumehood.agent_client.files import FileClient, once
from fumehood.agent_client.messages import FileStatus
from fumehood.agent_client.sinks import Tree
from fumehood.config import SandboxOptions
from fumehood.model import text
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.sandbox.fs import inputs, trees
from fumehood.sandbox.fs.trees import is_git

if TYPE_CHECKING:
    from pathspec import GitIgnoreSpec

    from fumehood.sandbox.workspace.repositories import Repository


class Content(NamedTuple):
    """The parts of a file whose change counts. `identity` is a file's digest or a link's target."""

    kind: int
    mode: int = 0
    identity: str = ""


def content_of(status: FileStatus, digest: str = "") -> Content:
    if stat.S_ISREG(status.mode):
        return Content(stat.S_IFREG, status.mode & 0o777, digest)
    return Content(stat.S_IFMT(status.mode), 0, status.target or "")


def digest_of(file: BinaryIO) -> str:
    with file:
        return str(hashlib.file_digest(file, "sha256").hexdigest())  # type: ignore[call-overload]


def kind_of_change(before: Content | None, after: Content | None) -> Literal["added", "modified", "deleted"]:
    return "added" if before is None else "deleted" if after is None else "modified"


class Baseline:
    def __init__(self, options: SandboxOptions, *, has_ignore_files: bool = True) -> None:
        from fumehood.sandbox.workspace.ignore import Ignore  # Slow, and most runs have no workspace.

        assert options.workspace is not None
        if not options.workspace.is_dir():
            raise NotFound(f"there is no directory {options.workspace}", "Check the workspace, which is on the host.")
        self.source, self.target = options.workspace, ""
        self._disk_mib, self._mounts = options.disk_mib, [each.target for each in options.mounts]
        self._ignore, self._is_synced = Ignore(self.source, options.ignore), options.sync
        self.has_ignore_files = has_ignore_files  # Otherwise they are files like any other.
        # A sandbox may have changed the ignore files since it was first synced, and their first rules still hold.
        self.first_patterns: dict[str, list[str]] = {}
        self._first_rules: dict[str, GitIgnoreSpec] = {}
        self.held_back: set[str] = set()  # The host's files that a later rule has left out.
        self.id = os.urandom(8).hex()
        self.preexisting: Tree = {}  # What the image already had in the working directory.
        self.synced: dict[str, Content] = {}
        # A file in the guest has this content for as long as it has this status.
        self.seen: dict[str, tuple[FileStatus, Content]] = {}
        # The same for the host's files, which were read at about this time.
        self.host_seen: dict[str, tuple[FileStatus, Content]] = {}
        self.read_at_ns = 0
        self.repositories: dict[str, Repository] = {}  # By the name of each one's working tree.
        self.new_repository: str | None = None  # The last `.git` that a sync has seen the sandbox make.
        self._git_directories: set[str] = set()  # Repositories that are in the workspace under another name.

    def copy(self) -> "Baseline":
        other = copy.copy(self)
        other.synced, other.seen, other.host_seen = dict(self.synced), dict(self.seen), dict(self.host_seen)
        other.preexisting = dict(self.preexisting)
        return other

    async def copy_in(self, client: FileClient, target: str) -> None:
        self.target = target
        tree, git_files, configs = await tasks.in_thread(self._read_host)
        await trees.upload(client, self.source, tree, target)
        for name, source, files in git_files:
            await trees.upload(client, source, files, posixpath.join(target, name, ".git"))
        for name, config in configs.items():
            await client.write(posixpath.join(target, name, ".git/config"), once(config))
            await client.mkdir(posixpath.join(target, name, ".git/logs"))  # A synced workspace watches it.
        there = await self.scan(client, len(tree) + trees.MAX_FILES)
        self.seen = {name: (there[name], content) for name, content in self.synced.items() if name in there}
        self.preexisting = {name: status for name, status in there.items() if name not in self.synced}

    def keep_rules(self, patterns: dict[str, list[str]], held_back: set[str]) -> None:
        """Go on leaving out what an earlier baseline of the same sandbox did."""
        from pathspec import GitIgnoreSpec

        self.first_patterns, self.held_back = patterns, held_back
        self._first_rules = {name: GitIgnoreSpec.from_lines(lines) for name, lines in patterns.items()}

    def resume(self, target: str, starts: Mapping[str, list[str]]) -> None:
        """Take over from an earlier process, which copied the workspace in when its repositories had these commits."""
        self.target = target
        known = self.find_repositories().items()
        self.repositories = {name: each._replace(known=starts[name]) for name, each in known if name in starts}

    def find_repositories(self) -> dict[str, "Repository"]:
        self._scan_host()
        return self.repositories

    def is_tracked(self, name: str) -> bool:
        return name in self._ignore.tracked

    def is_preexisting(self, name: str, status: FileStatus) -> bool:
        """Return whether this came with the image and has not changed."""
        before = None if name in self.synced else self.preexisting.get(name)
        return bool(before and ((stat.S_ISDIR(before.mode) and stat.S_ISDIR(status.mode)) or status.looks_like(before)))

    def _scan_host(self) -> Tree:
        """List what goes in, apart from the repositories themselves. This reads the ignore files."""

        def wanted(name: str, status: FileStatus) -> bool:
            parent, last = posixpath.split(name)
            if last == ".git" and (parent or ".") in self.repositories:
                return False
            if (is_kept := self.keeps(name, status)) and stat.S_ISDIR(status.mode):
                self._enter(name)
            return is_kept

        self._enter(".")
        tree = trees.scan_host(self.source, wanted)
        self.first_patterns = self._ignore.patterns | self.first_patterns
        return tree

    def _enter(self, name: str) -> None:
        from fumehood.sandbox.workspace import repositories

        directory, prefix = self.source / name, "" if name == "." else f"{name}/"
        found = repositories.find(directory, self.source) if os.path.lexists(directory / ".git") else None
        if self.has_ignore_files:
            self._ignore.read_rules(name, repositories.excludes(found) if found and self._is_synced else ())
        if found:
            self._ignore.add_tracked(prefix + each for each in repositories.tracked(found, directory))
            for path in (each.resolve() for each in (found.own, found.common)):
                if path.is_relative_to(self.source.resolve()) and path.name != ".git":
                    self._git_directories.add(path.relative_to(self.source.resolve()).as_posix().casefold())
            if self._ignore.keeps(f"{prefix}.git", FileStatus.of(found.own)):
                self.repositories[name] = found

    def _read_host(self) -> tuple[Tree, list[tuple[str, Path, Tree]], dict[str, bytes]]:
        """Return the working tree, each repository's files and each one's config."""
        from fumehood.sandbox.workspace import repositories

        self.read_at_ns, tree = time.time_ns(), self._scan_host()
        git_files, configs = list[tuple[str, Path, Tree]](), {}
        for name, repository in self.repositories.items():

            def wanted(path: str, status: FileStatus, top: str = posixpath.normpath(f"{name}/.git")) -> bool:
                return self._ignore.keeps(f"{top}/{path}", status)

            git_files += [(name, *each) for each in repositories.sources(repository, wanted)]
            if config := repositories.config(repository):
                configs[name] = config
        total = sum(status.size for each in (tree, *(files for *_, files in git_files)) for status in each.values())
        if total > self._disk_mib << 20:
            cause = f"the workspace is {text.format_size(total)}, and the disk is {self._disk_mib} MiB"
            raise InvalidInput(cause, "Raise disk_mib, or ignore more.")
        for name, status in tree.items():
            if name != "." and not is_git(name):
                digest = digest_of(inputs.open_host_file(self.source / name)) if stat.S_ISREG(status.mode) else ""
                self.synced[name] = content_of(status, digest)
                self.host_seen[name] = status, self.synced[name]
        return tree, git_files, configs

    def keeps(self, name: str, status: FileStatus) -> bool:
        """Return whether a name belongs to the workspace, given that its directory does."""
        folded = name.casefold()
        is_reserved = folded.rpartition("/")[2].startswith(".fumehood-") or folded in self._git_directories
        is_mount = bool(self._mounts) and posixpath.join(self.target, name) in self._mounts
        return not (is_mount or is_reserved or self._was_ignored(name, status)) and self._ignore.keeps(name, status)

    def _was_ignored(self, name: str, status: FileStatus) -> bool:
        if not self._first_rules or self.is_tracked(name):
            return name in self.held_back
        from fumehood.sandbox.workspace.ignore import matches

        return name in self.held_back or matches([self._first_rules], name, status)

    async def scan(self, client: FileClient, max_files: int) -> Tree:
        """List the guest's files, directories and links that could be written back."""
        directories = {""}

        def wanted(name: str, status: FileStatus) -> bool:
            is_plain = stat.S_IFMT(status.mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK) and name != "."
            if not is_plain or posixpath.dirname(name) not in directories or is_git(name):
                return False
            if (is_kept := name in self.synced or self.keeps(name, status)) and stat.S_ISDIR(status.mode):
                directories.add(name)
            return is_kept

        return await client.scan(self.target, max_files, wanted, pruned=[".git"])

    async def accept_copies(self, client: FileClient) -> None:
        """Accept the copies that a snapshot of files only has made, where they look like the originals."""
        for name, status in (await self.scan(client, len(self.seen) + trees.MAX_FILES)).items():
            if name in self.seen and status.looks_like(self.seen[name][0]):
                self.seen[name] = status, self.seen[name][1]
