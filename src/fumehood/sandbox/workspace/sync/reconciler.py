"""One pass over a synced workspace: look at what has changed on each side, merge, and write to both."""

import errno
import os
import stat
from collections.abc import Mapping
from typing import Literal

from fumehood._util import progress, tasks
from fumehood.agent_client.sync import Step
from fumehood.model.errors import LimitExceeded
from fumehood.model.values import Change, SyncConflict, SyncReport
from fumehood.sandbox.workspace.baseline import Baseline, Content, kind_of_change
from fumehood.sandbox.workspace.sync import merge
from fumehood.sandbox.workspace.sync.guest_side import GuestSide
from fumehood.sandbox.workspace.sync.host_side import HostSide
from fumehood.sandbox.workspace.sync.rules import Rules, is_ignore_file
from fumehood.sandbox.workspace.sync.side import MAY_BE_OPEN, RACES, Failures, Side

Wanted = Mapping[str, Content | None]

_MAX_ROUNDS = 8
_MAX_REPORTED = 100_000
_REASONS = {
    errno.EDQUOT: "the sandbox's files would take more of the host than disk_mib",
    errno.ETXTBSY: "a program on the host has it open for writing",
}


class Reconciler:
    def __init__(self, baseline: Baseline, rules: Rules, host: HostSide, guest: GuestSide, *, host_wins: bool) -> None:
        """With `host_wins`, the first pass makes the sandbox's copy equal to the host's directory."""
        self._base, self._host, self._guest, self._host_wins = baseline.synced, host, guest, host_wins
        self._unsettled = set(baseline.synced) | host.seen.keys() | guest.seen.keys()
        self._rules, self._has_raced, self._not_empty = rules, False, set[str]()
        self.failed: dict[str, str] = {}
        self.updated: set[str] = set()  # The names whose baseline has changed since this was last emptied.
        self._moved: tuple[dict[str, Content | None], dict[str, Content | None]] = {}, {}  # What each had before.
        self._conflicts: dict[str, str | None] = {}

    def take_report(self) -> SyncReport:
        to_sandbox, to_host = (
            tuple(
                Change(path=name, kind=kind_of_change(before, self._base.get(name)))
                for name, before in sorted(moved.items())
                if before != self._base.get(name)
            )
            for moved in self._moved
        )
        conflicts = tuple(SyncConflict(path=name, copy=copy) for name, copy in sorted(self._conflicts.items()))
        self._moved, self._conflicts = ({}, {}), {}
        return SyncReport(to_sandbox=to_sandbox, to_host=to_host, conflicts=conflicts, failed=dict(self.failed))

    def retry_failures(self) -> None:
        self._unsettled |= self.failed.keys()
        for side in (self._host, self._guest):
            side.rescan()

    async def run(self, *, asks_guest: bool, skips_open: bool) -> None:
        """With `skips_open`, files that a program may be in the middle of writing stay dirty."""
        try:
            for number in range(_MAX_ROUNDS):
                if asks_guest or number:
                    await self._guest.client.poll()
                if await self._round(skips_open=skips_open and not number):
                    break
            else:
                self._fail(dict.fromkeys(self._unsettled, errno.EBUSY), "either side")
                self._unsettled.clear()
            self._host_wins = False
            self._guest.take_events()
        finally:
            self._guest.discard_staged()
            self._not_empty.clear()

    async def _round(self, *, skips_open: bool) -> bool:
        """Return whether all that had changed is settled. Otherwise something was in the way, or changed meanwhile."""
        self._guest.start_observing()
        failing, self._has_raced = set[str](), False
        for side, where in ((self._host, "the host"), (self._guest, "the sandbox")):
            side.take_events()
            taken = {name: flags for name, flags in side.dirty.items() if not (skips_open and flags & MAY_BE_OPEN)}
            if taken:
                failing |= self._fail(await self._observe(side, taken), where)
        if len(self._guest.seen) > self._guest.max_files:
            raise LimitExceeded("the workspace has too many files", "Ignore more, or call sync(max_files=...).")
        base = self._guest.content if self._host_wins else self._base.get
        names = self._unsettled - failing
        merged = merge.merge(names, base, self._host.content, self._guest.content)
        blocked = set(merged.clashes)
        failing |= await self._push(merged.wanted, blocked)
        failing |= await self._pull(merged.wanted, blocked)
        failing |= await self._move_aside(blocked)
        for name in merged.wanted.keys() - failing:
            if self._settle(name) and name in merged.revived:
                self._note_conflict(name, None)
        self._unsettled -= failing
        if self._rules.has_changed:
            self._rules.has_changed, self._has_raced = False, True
            self._host.rescan()
            self._guest.rescan()
        return not self._unsettled and not self._has_raced

    async def _observe(self, side: Side, taken: dict[str, int]) -> Failures:
        for name in taken:
            del side.dirty[name]
        try:
            failed = await side.observe(taken, self._unsettled)
        except BaseException:
            side.rescan()
            raise
        self._unsettled |= taken.keys() & self.failed.keys()
        self._has_raced |= errno.ESTALE in failed.values()
        return failed

    def _settle(self, name: str) -> bool:
        if (content := self._host.content(name)) != self._guest.content(name):
            self._unsettled.add(name)
            return False
        if content:
            self._base[name] = content
        else:
            self._base.pop(name, None)
        self._unsettled.discard(name)
        self.failed.pop(name, None)
        self.updated.add(name)
        return True

    def _steps(self, side: Side, wanted: Wanted) -> tuple[list[str], list[str]]:
        """Return the names to remove from a side, children first, and those to write, parents first."""
        differing = sorted(name for name, content in wanted.items() if side.content(name) != content)
        moved = self._moved[side is self._host]
        for name in differing[: max(0, _MAX_REPORTED - len(moved))]:
            moved.setdefault(name, side.content(name))
        removed = [name for name in differing if _must_remove(side.content(name), wanted[name])]
        return removed[::-1], [name for name in differing if wanted[name]]

    async def _push(self, wanted: Wanted, blocked: set[str]) -> set[str]:
        removed, written = self._steps(self._guest, wanted)
        steps = [Step("remove", name, self._guest.was(name)) for name in removed]
        gone = set(removed)
        for name in written:
            was, content = None if name in gone else self._guest.was(name), wanted[name]
            assert content is not None
            new = self._host.seen[name][0] if name in self._host.seen else None
            do: Literal["mkdir", "link", "write"] = "mkdir" if content.kind == stat.S_IFDIR else "link"
            data = self._host.read(name) if content.kind == stat.S_IFREG else None
            steps.append(
                Step("write" if data else do, name, was, new, content.identity if do == "link" else None, data)
            )
        if not steps:
            return set()
        failed = (await self._guest.apply(steps, wanted)).failed
        return self._fail(self._without_leftovers(self._guest, failed, wanted, blocked), "the sandbox")

    async def _pull(self, wanted: Wanted, blocked: set[str]) -> set[str]:
        removed, written = self._steps(self._host, wanted)
        failed = Failures()

        def write() -> None:
            for name in removed:
                try:
                    self._host.remove(name)
                except OSError as error:
                    failed[name] = error.errno or errno.EIO
            for name in written:
                content, parent = wanted[name], name.rpartition("/")[0]
                assert content is not None
                if name in failed or (parent and self._host.content(parent) != merge.DIRECTORY):
                    failed.setdefault(name, failed.get(parent, errno.ENOENT))
                elif content.kind == stat.S_IFREG and name not in self._guest.staged:
                    self._guest.fetch_again(name)
                else:
                    try:
                        self._host.put(name, content, self._guest.staged.pop(name, None))
                    except OSError as error:
                        failed[name] = error.errno or errno.EIO

        if not removed and not written:
            return set()
        await tasks.in_thread(write)
        self._host.take_events()
        self._has_raced |= any(map(is_ignore_file, (*removed, *written)))  # The next round reads its rules.
        # If a name is taken though it has had no event, it is ignored, or differs from another only in case.
        failed = {name: each for name, each in failed.items() if each != errno.EEXIST or name not in self._host.dirty}
        return self._fail(self._without_leftovers(self._host, failed, wanted, blocked), "the host")

    def _without_leftovers(self, side: Side, failed: Failures, wanted: Wanted, blocked: set[str]) -> Failures:
        """A directory that still holds ignored files stays on its side. If a file wants its name, that is a clash."""
        for name in [name for name, number in failed.items() if number == errno.ENOTEMPTY]:
            del failed[name]
            if name not in self._not_empty:  # What is in it may be new, or about to go, so look once more.
                self._not_empty.add(name)
            elif wanted[name]:
                blocked.add(name)
            else:
                side.record(name, None, None)
        return failed

    async def _move_aside(self, names: set[str]) -> set[str]:
        if not names:
            return set()
        steps = [Step("move", name, target=self._copy_name(name)) for name in sorted(names)]
        reply = await self._guest.client.apply(steps)
        for step in steps:
            if step.name in reply.removed:
                self._note_conflict(step.name, step.target)
                assert step.target is not None
                self._guest.always_keep(step.target)
                self._base.pop(step.name, None)  # So the host's version counts as new, even if it is not.
                self._unsettled.add(step.name)
        return self._fail(reply.failed, "the sandbox")

    def _copy_name(self, name: str) -> str:
        parent, slash, last = name.rpartition("/")
        stem = os.fsdecode(os.fsencode(last)[:200])
        return f"{parent}{slash}{stem}.sync-conflict-{os.urandom(3).hex()}"

    def _note_conflict(self, name: str, copy: str | None) -> None:
        if len(self._conflicts) < _MAX_REPORTED:
            self._conflicts[name] = copy
        if copy:
            progress.log.warning("%r changed on both sides. The sandbox's version is now %r.", name, copy)
        else:
            progress.log.warning("%r was deleted on one side and changed on the other, so it is kept.", name)

    def _fail(self, failed: Failures, where: str) -> set[str]:
        """Record the names that cannot be synced for now, and return them. One that lost a race is tried again."""
        reasons = {name: _REASONS.get(each) or os.strerror(each) for name, each in failed.items() if each not in RACES}
        reasons = {
            name: reason if failed[name] in _REASONS else f"{reason} in {where}" for name, reason in reasons.items()
        }
        if new := [name for name, reason in reasons.items() if self.failed.get(name) != reason]:
            more = f", nor {'is' if len(new) == 2 else 'are'} {len(new) - 1} more" if len(new) > 1 else ""
            progress.log.warning("%r is not in sync%s: %s.", new[0], more, reasons[new[0]])
        self.failed |= reasons
        return set(reasons)


def _must_remove(before: Content | None, after: Content | None) -> bool:
    """A file or a link can take another's place in one step, but a directory cannot."""
    return bool(before) and (not after or merge.DIRECTORY in (before, after))
