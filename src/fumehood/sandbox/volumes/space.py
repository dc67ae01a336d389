"""The limit on the space that a volume takes. A directory has none of its own unless root sets up quotas.

Measuring takes time for each file, so it is done only when an estimate of the growth, which errs on the high side, says
that the limit may have been reached. Where the estimate comes from the disk's free space, files that are removed
elsewhere can hide a write, so there is also a measurement now and then.

A measurement cannot show which of several volumes was written last. So when a shared quota is passed, every sandbox
whose bound volume has grown since it was last known to fit is closed. Their files are kept.
"""

import asyncio
import errno
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary

from fumehood._util import tasks
from fumehood.backends.host import processes
from fumehood.model import text
from fumehood.model.errors import SandboxGone
from fumehood.sandbox.volumes import directory
from fumehood.storage.store import Entry, Store, Tenancy
from fumehood.wire.volume import MAX_DEPTH

BLOCK = 4096

_IN_USE = "size-unknown"  # A writer that dies leaves this file behind.
_POLL_INTERVAL = 0.1
_NOISE = 16 * BLOCK  # The store's own files and the file system's index blocks change a size without any write.
# While a volume grows, a tenant's usage is brought up to date this often, but in a small share of the host's time.
_REPORT_INTERVAL, _REPORT_SHARE = 5.0, 0.02
_CHECK_FACTOR = 6  # The check for hidden growth is this much rarer, since an idle sandbox on a busy disk has it too.
_TOO_DEEP = 1 << 60  # The size of a tree that cannot be walked. Otherwise files could be hidden at that depth.


_writers: WeakKeyDictionary[Tenancy, set["Space"]] = WeakKeyDictionary()


class Space:
    """The space of a volume that is being written. It may have `most` bytes, if the tenant's quota allows."""

    def __init__(self, store: Store, entry: Entry, most: int) -> None:
        self._store, self._entry, self._most = store, entry, most
        self._peers = _writers.setdefault(store.tenancy, set()) if store.tenancy else set()  # They share a quota.
        self._measured, self._growth, self._stored_elsewhere = entry.tree_bytes, 0, 0
        self._measured_at, self._duration = time.monotonic(), 0.0
        self._accepted = self._measured  # Only growth beyond this size can be the cause of an excess.
        self._free: int | None = None
        self._may_hide_growth = False
        self._measuring = asyncio.Lock()  # A peer measures this too, and an older result must not replace a newer.
        self.unlinked_bytes: Callable[[], int] = lambda: 0

    @property
    def _quota(self) -> int | None:
        return self._store.tenancy.max_stored_bytes if self._store.tenancy else None

    @property
    def used(self) -> int:
        return self._measured + self._growth

    @property
    def room(self) -> int:
        if self._quota is None:
            return self._most - self.used
        return min(self._most - self.used, self._quota - self._stored_elsewhere - sum(e.used for e in self._peers))

    @property
    def _is_measured_over(self) -> bool:
        return self.room + sum(each._growth for each in self._peers) < 0

    async def start(self) -> None:
        self._peers.add(self)
        try:
            (self._entry.path / _IN_USE).touch(exist_ok=False)
        except FileExistsError:
            await self._measure()
        await self._count_the_rest()

    async def _count_the_rest(self) -> None:
        if self._quota is not None:
            written = [each._entry.path for each in self._peers]
            stored = await tasks.in_thread(lambda: self._store.charged_bytes(without=written))
            for each in self._peers:
                each._stored_elsewhere = stored

    async def _measure(self) -> None:
        """Measure, at most half of the time, so that a guest at its limit cannot keep a thread busy."""
        async with self._measuring:
            await asyncio.sleep(max(0, self._measured_at + self._duration - time.monotonic()))
            started, counted, self._may_hide_growth = time.monotonic(), self._growth, False
            # In the other order, a file that is removed in between would count twice.
            unlinked, size = await tasks.in_thread(lambda: (self.unlinked_bytes(), _size_of(self._entry.path)))
            self._entry.record_tree_bytes(size)
            self._measured, self._growth = size + unlinked, max(0, self._growth - counted)
            self._measured_at = time.monotonic()
            self._duration = self._measured_at - started
            if not self._is_measured_over:  # Or a peer's later excess would be blamed on this growth.
                self._accepted = self._measured

    async def measure(self, wanted: int = 0) -> None:
        await self._measure()
        await self._count_the_rest()
        for each in list(self._peers - {self}):
            if self.room < wanted and each._growth and self._quota is not None:
                with suppress(OSError):  # It may have been closed and removed meanwhile.
                    await each._measure()

    @property
    def _is_due(self) -> bool:
        age = time.monotonic() - self._measured_at
        interval = max(_REPORT_INTERVAL, self._duration / _REPORT_SHARE)
        if self._quota is not None and self._growth > 0:
            return age > interval
        return self._may_hide_growth and age > _CHECK_FACTOR * interval

    async def take(self, size: int, *, is_needed: bool = True) -> None:
        """Count a write that this process is about to make. Raises ENOSPC if the room `is_needed` and is not there."""
        if (is_needed and size > self.room) or self._is_due:
            await self.measure(size)
            if is_needed and size > self.room:
                raise directory.error(errno.ENOSPC)
        self._growth += size

    async def watch(self) -> SandboxGone:
        """Follow a sandbox's own writes by the free space of the host's disk. Return once it has written too much."""
        self._free, self._accepted = _free_bytes(self._entry.path), self._measured
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            self._count_free_space()
            if (self._growth and self.room < 0) or self._is_due:
                await self.measure()
                # A volume that is over its limit must still open, so that files can be removed from it.
                if self._is_measured_over and self._measured > self._accepted + _NOISE:
                    return self.exceeded()
                self._accepted = min(self._accepted, self._measured)

    def _count_free_space(self) -> None:
        if (before := self._free) is not None:
            self._free = _free_bytes(self._entry.path)
            self._growth += max(0, before - self._free)
            self._may_hide_growth |= self._free != before

    async def estimate(self) -> tuple[int, int]:
        """Return the bytes in use and the room that is left, to within a tenth of that room."""
        if self._growth > self.room / 10:
            await self.measure()
        return self.used, max(0, self.room)

    def exceeded(self) -> SandboxGone:
        if self._measured >= _TOO_DEEP:
            cause = f"the volume {self._entry.path.name!r} has directories more than {MAX_DEPTH - 1} deep"
            return SandboxGone(cause, "Its files are kept. Remove the deepest in another sandbox.")
        is_own_limit = self.used > self._most or self._quota is None
        limit, size = ("max_volume_bytes", self._most) if is_own_limit else ("the quota of stored_bytes", self._quota)
        cause = f"the volume {self._entry.path.name!r} passed {limit}, which is {text.format_size(size or 0)}"
        return SandboxGone(cause, "Its files are kept. Remove some in another sandbox, or raise the limit.")

    async def close(self) -> None:
        """Record the size for the next writer. It needs to be exact only under a quota, or at the limit."""
        self.unlinked_bytes = lambda: 0
        try:
            self._count_free_space()
            if self._quota is not None or self.room < 0:
                await self._measure()
            elif self._growth:
                self._entry.record_tree_bytes(self.used)
            (self._entry.path / _IN_USE).unlink(missing_ok=True)
        finally:
            self._peers.discard(self)
            for each in self._peers:
                each._stored_elsewhere += self.used


def _free_bytes(path: Path) -> int:
    status = os.statvfs(path)
    return status.f_bfree * status.f_frsize


def _size_of(path: Path) -> int:
    total, linked = 0, set()
    try:
        with directory.opened(path) as top:
            for _, file in directory.walk(top):
                is_seen = file.status.st_ino in linked
                if file.status.st_nlink > 1 and not file.is_directory:
                    linked.add(file.status.st_ino)
                total += max(BLOCK, 0 if is_seen else file.status.st_blocks * 512)
    except OSError as error:
        if error.errno != errno.ENAMETOOLONG:
            raise
        return _TOO_DEEP
    return total


def held_by(pid: int, path: Path) -> int:
    """Return the size of the removed files on `path`'s disk that a process and its descendants still have open."""
    device, sizes, pending = path.stat().st_dev, {}, [pid]
    while pending:
        pending += processes.children(each := pending.pop())
        with suppress(OSError):
            for fd in os.listdir(f"/proc/{each}/fd"):
                with suppress(OSError):
                    status = os.stat(f"/proc/{each}/fd/{fd}")
                    if stat.S_ISREG(status.st_mode) and not status.st_nlink and status.st_dev == device:
                        sizes[status.st_ino] = status.st_blocks * 512
    return sum(sizes.values())
