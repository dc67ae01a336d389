"""Decides when a synced workspace is reconciled: around each call, which is the barrier, and on events in between."""

import asyncio
import math
import time
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack, suppress
from pathlib import Path
from typing import Protocol

from fumehood._util import progress, tasks
from fumehood.agent_client.messages import Exit
from fumehood.agent_client.sync import HelperLost, SyncClient
from fumehood.config import SandboxOptions
from fumehood.model.errors import ErrorCode, FumehoodError, InvalidInput, LimitExceeded, Unsupported
from fumehood.model.values import SyncReport
from fumehood.sandbox.fs import trees
from fumehood.sandbox.guest import Guest
from fumehood.sandbox.workspace import commits
from fumehood.sandbox.workspace.baseline import Baseline
from fumehood.sandbox.workspace.history import History
from fumehood.sandbox.workspace.sync.guest_side import GuestSide
from fumehood.sandbox.workspace.sync.host_side import HostSide
from fumehood.sandbox.workspace.sync.reconciler import Reconciler
from fumehood.sandbox.workspace.sync.rules import Rules
from fumehood.sandbox.workspace.sync.saved_baseline import SavedBaseline

# Seconds: for which a file that is being written is left alone, between scans where there are no events, and before
# what failed is tried again.
_OPEN_DELAY, _POLL_INTERVAL, _RETRY_DELAY = 0.2, 1.0, 10.0
_MAX_RESTARTS = 3


class _Controller(Protocol):
    id: str
    home: Path
    is_attached: bool
    options: SandboxOptions

    @property
    def status(self) -> str: ...

    def use(self) -> AbstractAsyncContextManager[Guest]: ...


class Synchronizer:
    def __init__(self, controller: _Controller, baseline: Baseline, *, host_wins: bool) -> None:
        self._controller, self._baseline = controller, baseline
        self._lock, self._wake = asyncio.Lock(), asyncio.Event()
        self._helper = AsyncExitStack()
        self._client: SyncClient | None = None
        self._is_pending = False  # Whether the sandbox has changes that it has not been asked for.
        self._failed_at = math.inf
        self._error: FumehoodError | None = None
        with trees.explaining_errors(baseline.source), ExitStack() as stack:
            self._history = history = stack.enter_context(History(controller.home, baseline.source, controller.id))
            self._host = HostSide(baseline, rules := Rules(baseline), history, stack)
            self._guest = GuestSide(baseline, rules, history, controller.options.disk_mib << 20)
            self._reconciler = Reconciler(baseline, rules, self._host, self._guest, host_wins=host_wins)
            self._saved = None if controller.is_attached else stack.enter_context(SavedBaseline(history, baseline))
            self._host.on_events(self._wake.set, stack)
            self._stack = stack.pop_all()

    async def run(self) -> None:
        """Let changes flow until this is cancelled, and then release everything."""
        with self._stack:
            try:
                await self._follow_events()
            finally:
                async with self._lock:
                    await self._helper.aclose()
                    self._client = None

    async def _follow_events(self) -> None:
        open_since = math.inf
        while True:
            is_watched = self._host.is_watched and self._guest.is_watched
            with suppress(TimeoutError):
                async with asyncio.timeout(_OPEN_DELAY if self._is_dirty else None if is_watched else _POLL_INTERVAL):
                    await self._wake.wait()
            self._wake.clear()
            started, pause = time.monotonic(), 0.0
            skips_open = started - open_since < _OPEN_DELAY
            try:
                if self._controller.status == "running" and (self._is_dirty or self._is_pending or not is_watched):
                    async with self._controller.use() as guest, self._lock:
                        await self._reconcile(
                            guest, asks_guest=self._is_pending, skips_open=skips_open, is_background=True
                        )
            except FumehoodError as error:  # The next call meets the same error, and raises it.
                progress.log.debug("A workspace was not synced: %s", error)
                pause = _POLL_INTERVAL
            open_since = (
                (open_since if skips_open and open_since < math.inf else started) if self._is_dirty else math.inf
            )
            # A program that writes all the time must not keep the host busy.
            await asyncio.sleep(
                (_POLL_INTERVAL if self._error else pause)
                or min(time.monotonic() - started, 1) * (1 if is_watched else 10)
            )

    @property
    def _is_dirty(self) -> bool:
        return bool(self._host.dirty or self._guest.dirty)

    def held(self) -> AbstractAsyncContextManager[object]:
        """Wait for the round in progress, and start no other until the block ends."""
        return self._lock

    def _on_pending(self) -> None:
        self._is_pending = True
        self._wake.set()

    async def send(self, guest: Guest) -> None:
        """Bring all that has been written on the host so far to the sandbox."""
        self._host.take_events()
        if self._host.dirty or self._lock.locked() or not self._host.is_watched or not self._is_connected:
            async with self._lock:
                await self._reconcile(guest, asks_guest=False)

    async def fetch(self, guest: Guest, ended: Exit | None = None) -> None:
        """Bring all that the sandbox has written so far to the host."""
        is_unchanged = ended and self._client and self._client.token in ended.unchanged and self._guest.is_watched
        if is_unchanged and not (self._guest.dirty or self._guest.has_moved_head or self._lock.locked()):
            return
        if not guest.agent.connection.failed:
            async with self._lock:
                await self._reconcile(guest, asks_guest=True)
                await self._save_commits(guest)

    async def sync(self, guest: Guest, max_files: int | None = None) -> SyncReport:
        """Reconcile both sides, also where that has failed before."""
        async with self._lock:
            self._guest.max_files = max_files or self._guest.max_files
            self._failed_at = -math.inf
            await self._reconcile(guest, asks_guest=True)
            await self._save_commits(guest)
            if self._error:
                raise self._error
            return self._reconciler.take_report()

    async def finish(self, guest: Guest) -> None:
        """Sync before the sandbox's copy is lost, and raise if some of its writes are not on the host."""
        self._guest.has_moved_head = True
        failed = (await self.sync(guest)).failed
        base, unknown = self._baseline.synced, self._guest.unfetched
        if lost := [name for name in failed if name in unknown or self._guest.content(name) != base.get(name)]:
            cause = f"{len(lost)} of the sandbox's changes are not on the host, such as {lost[0]!r}: {failed[lost[0]]}"
            raise LimitExceeded(cause, "Call workspace.sync() first, and look at what it lists as failed.")

    @property
    def _is_connected(self) -> bool:
        return bool(self._client and not self._client.has_ended)

    async def _reconcile(
        self, guest: Guest, *, asks_guest: bool, skips_open: bool = False, is_background: bool = False
    ) -> None:
        if (self._reconciler.failed or self._error) and time.monotonic() - self._failed_at >= _RETRY_DELAY:
            self._failed_at, self._error = math.inf, None
            self._reconciler.retry_failures()
        for side in (self._host, self._guest):
            if not side.is_watched:
                side.rescan()
        self._is_pending &= not asks_guest
        try:
            with trees.explaining_errors(self._baseline.source):
                try:
                    if not self._error:
                        await self._run_with_a_helper(guest, asks_guest=asks_guest, skips_open=skips_open)
                finally:
                    if self._saved:
                        self._saved.update(self._reconciler.updated)
                    self._reconciler.updated.clear()
        except (LimitExceeded, InvalidInput) as error:  # Commands must still run, so that one can remove the cause.
            self._error = error
            progress.log.warning("The workspace is no longer in sync: %s", error)
        if self._reconciler.failed or self._error:
            self._failed_at = time.monotonic() if abs(self._failed_at) == math.inf else self._failed_at
        if self._is_dirty and not is_background:
            self._wake.set()

    async def _run_with_a_helper(self, guest: Guest, *, asks_guest: bool, skips_open: bool) -> None:
        for restarts_left in reversed(range(_MAX_RESTARTS)):
            try:
                if not self._is_connected:
                    await self._connect(guest)
                return await self._reconciler.run(asks_guest=asks_guest, skips_open=skips_open)
            except HelperLost:
                await self._helper.aclose()
                if not restarts_left:
                    raise
        return None

    async def _connect(self, guest: Guest) -> None:
        await self._helper.aclose()
        opening = SyncClient.open(guest.files(self._controller.options.user), self._baseline.target, self._on_pending)
        self._client = await self._helper.enter_async_context(opening)
        try:
            await self._guest.use(self._client)
        except FumehoodError as error:
            if error._code != ErrorCode.UNKNOWN_OPERATION:
                raise
            hint = "Open the snapshot with cold=True, which starts its files with today's agent."
            raise Unsupported("this sandbox's agent is from a release that cannot sync", hint) from None

    async def _save_commits(self, guest: Guest) -> None:
        """Keep the sandbox's commits in the history, where they outlive the sandbox and this process."""
        has_moved, self._guest.has_moved_head = self._guest.has_moved_head, False
        try:
            if has_moved and self._baseline.repositories:
                await tasks.uninterrupted(
                    commits.save(guest, self._controller.options, self._baseline, self._history.path)
                )
        except (FumehoodError, OSError) as error:
            if guest.agent.connection.failed:
                raise
            progress.log.warning("The sandbox's commits were not saved: %s", error)
