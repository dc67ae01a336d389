"""Quotas and usage, in small files that are changed under a lock, so that they are exact across processes."""

import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fumehood._util import locks
from fumehood.capabilities.manifest import Manifest
from fumehood.capabilities.values import CapabilityUsage
from fumehood.model import encoding
from fumehood.model.errors import QuotaExceeded, StoreError, later
from fumehood.model.result import Usage
from fumehood.storage.store import Record, Store, remove_tree

KIND = "usage"
FORMAT = 1

_MINUTE, _DAY = 60, 86400


class Account:
    """One caller's, with one version. A quota counts the calls of every version."""

    def __init__(self, store: Store, manifest: Manifest, caller: str) -> None:
        self._store, self._manifest, self._caller = store, manifest, caller
        self._quotas, self._directory = manifest.quotas, store.place(KIND, manifest.id)
        self._scope = f"quota-{_tag(caller if manifest.quotas.per_caller else '')}"

    @contextmanager
    def _opened(self, name: str) -> Iterator[int]:
        with self._store.explaining_errors():
            if not self._directory.exists():
                (self._store.directory(KIND) / self._directory.name).mkdir(exist_ok=True)
            fd = os.open(self._directory / name, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            yield fd
        finally:
            locks.release(fd)
            os.close(fd)

    @contextmanager
    def _changing(self, name: str, *, for_a_day: bool = False) -> Iterator[Record]:
        with self._opened(f"{name}.json") as fd, self._store.explaining_errors():
            locks.take(fd)
            fields = _parsed(before := os.pread(fd, os.fstat(fd).st_size, 0), self._directory)
            if for_a_day and fields.get("day") != (day := int(time.time() // _DAY)):
                fields = {"day": day, "seconds": fields.get("seconds", [])}
            yield fields
            # In one write, so that no killed process leaves half of it.
            os.pwrite(fd, json.dumps(fields | {"format": FORMAT}).encode().ljust(len(before)), 0)

    @contextmanager
    def admitted(self) -> Iterator[None]:
        """Takes a call out of the quotas, and holds its place among those that run at once."""
        with ExitStack() as stack:
            if most := self._quotas.concurrent_calls:
                stack.enter_context(self._place_among(most))
            with self._changing(self._scope, for_a_day=True) as today:
                self._take_a_call(today)
            yield

    @contextmanager
    def _place_among(self, most: int) -> Iterator[None]:
        for number in range(most):
            with self._opened(f"{self._scope}-{number}.lock") as fd:
                if locks.try_lock(fd):
                    yield
                    return
        raise self._spent(f"{most} calls at once", 1)

    def _take_a_call(self, today: Record) -> None:
        quotas, now = self._quotas, time.time()
        if quotas.calls_per_day and today.get("calls", 0) >= quotas.calls_per_day:
            raise self._spent(f"{quotas.calls_per_day} calls a day", _DAY - now % _DAY)
        if quotas.cpu_seconds_per_day and today.get("cpu_time", 0) >= quotas.cpu_seconds_per_day:
            raise self._spent(f"{quotas.cpu_seconds_per_day:g} CPU seconds a day", _DAY - now % _DAY)
        recent = {second: count for second, count in today["seconds"] if 0 <= int(now) - second <= _MINUTE}
        if quotas.calls_per_minute and sum(recent.values()) >= quotas.calls_per_minute:
            raise self._spent(f"{quotas.calls_per_minute} calls a minute", min(recent) + _MINUTE + 1 - now)
        recent[int(now)] = recent.get(int(now), 0) + 1
        today |= {"calls": today.get("calls", 0) + 1, "seconds": list(recent.items())}

    def _spent(self, what: str, seconds: float) -> QuotaExceeded:
        cause = f"{self._manifest.id} has used its quota of {what}"
        return later(QuotaExceeded(cause, "Try again later. A day starts at 00:00 UTC."), seconds)

    def count_a_start(self, place: str) -> int:
        """How many this version has had today with no snapshot, among those who share `place`'s templates."""
        with self._changing(f"starts-{_tag(self._manifest.version, place)}", for_a_day=True) as today:
            today["count"] = today.get("count", 0) + 1
        return int(today["count"])

    def settle(self, usage: Usage | None, *, has_failed: bool) -> None:
        """With no `usage`, the call was refused."""
        if usage:
            with self._changing(self._scope, for_a_day=True) as today:
                today["cpu_time"] = today.get("cpu_time", 0) + usage.cpu_time
        with self._changing(f"totals-{_tag(self._manifest.version, self._caller)}") as totals:
            totals |= {"id": self._manifest.id, "version": self._manifest.version, "caller": self._caller}
            more = {"calls": 1, "failures": has_failed, "cpu_time": usage.cpu_time} if usage else {"refusals": 1}
            totals |= {name: totals.get(name, 0) + amount for name, amount in more.items()}
            totals["peak_memory_bytes"] = max(totals.get("peak_memory_bytes", 0), (usage or Usage()).peak_memory_bytes)


def _tag(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


def _parsed(data: bytes, path: Path) -> Record:
    try:
        fields: Record = json.loads(data)
    except ValueError:  # It is new, or a power cut has emptied it.
        return {}
    if fields["format"] > FORMAT:
        raise StoreError(f"{path} was written by a later fumehood", "Upgrade fumehood.")
    return fields


def totals(store: Store, identity: str | None = None) -> list[CapabilityUsage]:
    found = []
    with store.explaining_errors():
        for path in store.place(KIND).glob(f"{identity or '*'}/totals-*.json"):
            with suppress(FileNotFoundError), path.open("rb") as file:
                locks.take(file.fileno(), shared=True)
                fields = _parsed(file.read(), path)
                locks.release(file.fileno())
                found += [encoding.made(CapabilityUsage, fields)] if fields else []
    return sorted(found, key=lambda each: (each.id, each.version, each.caller))


def forget(store: Store, identity: str) -> None:
    remove_tree(store.place(KIND, identity))
