"""What a workspace held when the host and the guest last agreed, and what the guest is known to hold now."""

import copy
import hashlib
import os
import posixpath
import stat
from typing import BinaryIO, NamedTuple

from fumehood._util import tasks
from fumehood.agent_client.listing import Status, is_git
from fumehood.config import Settings
from fumehood.model import text
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.sandbox.fs import inputs, trees
from fumehood.sandbox.fs.trees import Mover, Tree


class Content(NamedTuple):
    """All that counts as a change. `identity` is a file's digest or a link's target."""

    kind: int
    mode: int = 0
    identity: str = ""


def content_of(status: Status, digest: str = "") -> Content:
    if stat.S_ISREG(status.mode):
        return Content(stat.S_IFREG, status.mode & 0o777, digest)
    return Content(stat.S_IFMT(status.mode), 0, status.target or "")


def digest_of(file: BinaryIO) -> str:
    with file:
        return str(hashlib.file_digest(file, "sha256").hexdigest())  # type: ignore[call-overload]


class Baseline:
    def __init__(self, settings: Settings) -> None:
        from fumehood.sandbox.workspace.ignore import Ignore  # Slow, and most runs have no workspace.

        assert settings.workspace is not None
        if not settings.workspace.is_dir():
            raise NotFound(f"there is no directory {settings.workspace}", "Check the workspace, which is on the host.")
        self.source, self.target = settings.workspace, ""
        self._disk_mib, self._mounts = settings.disk_mib, [each.target for each in settings.mounts]
        self._ignore = Ignore(self.source, settings.ignore)
        self.id = os.urandom(8).hex()
        self._not_ours: Tree = {}  # What was in the guest before.
        self.agreed: dict[str, Content] = {}
        # A file in the guest has this content for as long as it has this status.
        self.seen: dict[str, tuple[Status, Content]] = {}

    def copy(self) -> "Baseline":
        twin = copy.copy(self)
        twin.agreed, twin.seen = dict(self.agreed), dict(self.seen)
        return twin

    async def copy_in(self, mover: Mover, target: str) -> None:
        self.target = target
        tree = await tasks.in_thread(self._read_the_host)
        await mover.send(self.source, tree, target)
        there = await self.scan(mover, len(tree) + trees.MAX_FILES)
        self.seen = {name: (there[name], content) for name, content in self.agreed.items() if name in there}
        self._not_ours = {name: status for name, status in there.items() if name not in self.agreed}

    def is_untouched_stranger(self, name: str, status: Status) -> bool:
        before = None if name in self.agreed else self._not_ours.get(name)
        return bool(before and ((stat.S_ISDIR(before.mode) and stat.S_ISDIR(status.mode)) or status.looks_like(before)))

    def _read_the_host(self) -> Tree:
        def wanted(name: str, status: Status) -> bool:
            if (is_kept := self._keeps(name, status)) and stat.S_ISDIR(status.mode):
                self._ignore.learn(name)
            return is_kept

        self._ignore.learn(".")
        tree = trees.scan_host(self.source, wanted)
        if (total := sum(status.size for status in tree.values())) > self._disk_mib << 20:
            cause = f"the workspace is {text.format_size(total)}, and the disk is {self._disk_mib} MiB"
            raise InvalidInput(cause, "Raise disk_mib, or ignore more.")
        for name, status in tree.items():
            if name != "." and not is_git(name):
                digest = digest_of(inputs.open_host_file(self.source / name)) if stat.S_ISREG(status.mode) else ""
                self.agreed[name] = content_of(status, digest)
        return tree

    def _keeps(self, name: str, status: Status) -> bool:
        is_ours = posixpath.join(self.target, name) in self._mounts or posixpath.basename(name).startswith(".fumehood-")
        return not is_ours and self._ignore.keeps(name, status)

    async def scan(self, mover: Mover, max_files: int) -> Tree:
        """The guest's files, directories and links that could be written back."""
        directories = {""}

        def wanted(name: str, status: Status) -> bool:
            is_plain = stat.S_IFMT(status.mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK) and name != "."
            if not is_plain or posixpath.dirname(name) not in directories or is_git(name):
                return False
            if (is_kept := name in self.agreed or self._keeps(name, status)) and stat.S_ISDIR(status.mode):
                directories.add(name)
            return is_kept

        return await mover.describe({"op": "scan", "path": self.target, "pruned": [".git"]}, max_files, wanted)

    async def accept_copies(self, mover: Mover) -> None:
        """After a snapshot of files only, each is a new file that looks like the old."""
        for name, status in (await self.scan(mover, len(self.seen) + trees.MAX_FILES)).items():
            if name in self.seen and status.looks_like(self.seen[name][0]):
                self.seen[name] = status, self.seen[name][1]
