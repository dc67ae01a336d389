"""What a workspace held when the host and the guest were last in sync, and what the guest is known to hold now."""

import copy
import hashlib
import os
import posixpath
import stat
from typing import BinaryIO, NamedTuple

from fumehood._util import tasks
from fumehood.agent_client.files import FileClient
from fumehood.agent_client.messages import FileStatus
from fumehood.agent_client.sinks import Tree
from fumehood.config import SandboxOptions
from fumehood.model import text
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.sandbox.fs import inputs, trees
from fumehood.sandbox.fs.trees import is_git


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


class Baseline:
    def __init__(self, options: SandboxOptions) -> None:
        from fumehood.sandbox.workspace.ignore import Ignore  # Slow, and most runs have no workspace.

        assert options.workspace is not None
        if not options.workspace.is_dir():
            raise NotFound(f"there is no directory {options.workspace}", "Check the workspace, which is on the host.")
        self.source, self.target = options.workspace, ""
        self._disk_mib, self._mounts = options.disk_mib, [each.target for each in options.mounts]
        self._ignore = Ignore(self.source, options.ignore)
        self.id = os.urandom(8).hex()
        self._preexisting: Tree = {}  # What the image already had in the working directory.
        self.synced: dict[str, Content] = {}
        # A file in the guest has this content for as long as it has this status.
        self.seen: dict[str, tuple[FileStatus, Content]] = {}

    def copy(self) -> "Baseline":
        other = copy.copy(self)
        other.synced, other.seen = dict(self.synced), dict(self.seen)
        return other

    async def copy_in(self, client: FileClient, target: str) -> None:
        self.target = target
        tree = await tasks.in_thread(self._scan_host)
        await trees.upload(client, self.source, tree, target)
        there = await self.scan(client, len(tree) + trees.MAX_FILES)
        self.seen = {name: (there[name], content) for name, content in self.synced.items() if name in there}
        self._preexisting = {name: status for name, status in there.items() if name not in self.synced}

    def is_preexisting(self, name: str, status: FileStatus) -> bool:
        """Return whether this came with the image and has not changed."""
        before = None if name in self.synced else self._preexisting.get(name)
        return bool(before and ((stat.S_ISDIR(before.mode) and stat.S_ISDIR(status.mode)) or status.looks_like(before)))

    def _scan_host(self) -> Tree:
        def wanted(name: str, status: FileStatus) -> bool:
            if (is_kept := self._keeps(name, status)) and stat.S_ISDIR(status.mode):
                self._ignore.read_rules(name)
            return is_kept

        self._ignore.read_rules(".")
        tree = trees.scan_host(self.source, wanted)
        if (total := sum(status.size for status in tree.values())) > self._disk_mib << 20:
            cause = f"the workspace is {text.format_size(total)}, and the disk is {self._disk_mib} MiB"
            raise InvalidInput(cause, "Raise disk_mib, or ignore more.")
        for name, status in tree.items():
            if name != "." and not is_git(name):
                digest = digest_of(inputs.open_host_file(self.source / name)) if stat.S_ISREG(status.mode) else ""
                self.synced[name] = content_of(status, digest)
        return tree

    def _keeps(self, name: str, status: FileStatus) -> bool:
        is_mount = posixpath.join(self.target, name) in self._mounts
        return (
            not is_mount and not posixpath.basename(name).startswith(".fumehood-") and self._ignore.keeps(name, status)
        )

    async def scan(self, client: FileClient, max_files: int) -> Tree:
        """List the guest's files, directories and links that could be written back."""
        directories = {""}

        def wanted(name: str, status: FileStatus) -> bool:
            is_plain = stat.S_IFMT(status.mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK) and name != "."
            if not is_plain or posixpath.dirname(name) not in directories or is_git(name):
                return False
            if (is_kept := name in self.synced or self._keeps(name, status)) and stat.S_ISDIR(status.mode):
                directories.add(name)
            return is_kept

        return await client.scan(self.target, max_files, wanted, pruned=[".git"])

    async def accept_copies(self, client: FileClient) -> None:
        """Accept the copies that a snapshot of files only has made, where they look like the originals."""
        for name, status in (await self.scan(client, len(self.seen) + trees.MAX_FILES)).items():
            if name in self.seen and status.looks_like(self.seen[name][0]):
                self.seen[name] = status, self.seen[name][1]
