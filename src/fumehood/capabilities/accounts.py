"""Quotas and usage counters. They are small files, updated under a lock, so counts are exact across processes."""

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
from fumehood.model.errors import QuotaExceeded, StoreError, retry_in
from fumehood.model.result import Usage
from fumehood.storage.store import Record, Store, remove_tree

KIND = "usage"
FORMAT = 1

_MINUTE, _DAY = 60, 86400


class Account:
    """One caller's usage of one version of a capability. Quotas count the calls to all versions together."""

    def __init__(self, store: Store, manifest: Manifest, caller: str) -> None:
        self._store, self._manifest, self._caller = store, manifest, caller
        self._quotas, self._directory = manifest.quotas, store.path_of(KIND, manifest.id)
        self._scope = f"quota-{_file_tag(caller if manifest.quotas.per_caller else '')}"

    @contextmanager
    def _open(self, name: str) -> Iterator[int]:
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
    def _update(self, name: str, *, resets_daily: bool = False) -> Iterator[Record]:
        with self._open(f"{name}.json") as fd, self._store.explaining_errors():
            locks.take(fd)
            fields = _parse(before := os.pread(fd, os.fstat(fd).st_size, 0), self._directory)
            if resets_daily and fields.get("day") != (day := int(time.time() // _DAY)):
                fields = {"day": day, "seconds": fields.get("seconds", [])}
            yield fields
            # A single write, so that a killed process cannot leave half a record.
            os.pwrite(fd, json.dumps(fields | {"format": FORMAT}).encode().ljust(len(before)), 0)

    @contextmanager
    def admitted(self) -> Iterator[None]:
        """Count a call against the quotas and hold a concurrency slot for it, or raise `QuotaExceeded`."""
        with ExitStack() as stack:
            if limit := self._quotas.concurrent_calls:
                stack.enter_context(self._concurrency_slot(limit))
            with self._update(self._scope, resets_daily=True) as today:
                self._count_call(today)
            yield

    @contextmanager
    def _concurrency_slot(self, limit: int) -> Iterator[None]:
        for number in range(limit):
            with self._open(f"{self._scope}-{number}.lock") as fd:
                if locks.try_lock(fd):
                    yield
                    return
        raise self._exceeded(f"{limit} calls at once", 1)

    def _count_call(self, today: Record) -> None:
        quotas, now = self._quotas, time.time()
        if quotas.calls_per_day and today.get("calls", 0) >= quotas.calls_per_day:
            raise self._exceeded(f"{quotas.calls_per_day} calls a day", _DAY - now % _DAY)
        if quotas.cpu_seconds_per_day and today.get("cpu_time", 0) >= quotas.cpu_seconds_per_day:
            raise self._exceeded(f"{quotas.cpu_seconds_per_day:g} CPU seconds a day", _DAY - now % _DAY)
        recent = {second: count for second, count in today["seconds"] if 0 <= int(now) - second <= _MINUTE}
        if quotas.calls_per_minute and sum(recent.values()) >= quotas.calls_per_minute:
            raise self._exceeded(f"{quotas.calls_per_minute} calls a minute", min(recent) + _MINUTE + 1 - now)
        recent[int(now)] = recent.get(int(now), 0) + 1
        today |= {"calls": today.get("calls", 0) + 1, "seconds": list(recent.items())}

    def _exceeded(self, what: str, seconds: float) -> QuotaExceeded:
        cause = f"{self._manifest.id} has used its quota of {what}"
        return retry_in(QuotaExceeded(cause, "Try again later. A day starts at 00:00 UTC."), seconds)

    def count_start(self, templates_path: str) -> int:
        """Count a start without a snapshot, and return today's total for this version and template directory."""
        with self._update(f"starts-{_file_tag(self._manifest.version, templates_path)}", resets_daily=True) as today:
            today["count"] = today.get("count", 0) + 1
        return int(today["count"])

    def record_call(self, usage: Usage | None, *, has_failed: bool) -> None:
        """Record a finished call. `usage` is None if the call was refused before it ran."""
        if usage:
            with self._update(self._scope, resets_daily=True) as today:
                today["cpu_time"] = today.get("cpu_time", 0) + usage.cpu_time
        with self._update(f"totals-{_file_tag(self._manifest.version, self._caller)}") as totals:
            totals |= {"id": self._manifest.id, "version": self._manifest.version, "caller": self._caller}
            increments = {"calls": 1, "failures": has_failed, "cpu_time": usage.cpu_time} if usage else {"refusals": 1}
            totals |= {name: totals.get(name, 0) + amount for name, amount in increments.items()}
            totals["peak_memory_bytes"] = max(totals.get("peak_memory_bytes", 0), (usage or Usage()).peak_memory_bytes)


def _file_tag(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


def _parse(data: bytes, path: Path) -> Record:
    try:
        fields: Record = json.loads(data)
    except ValueError:  # The file is new, or a power failure emptied it.
        return {}
    if fields["format"] > FORMAT:
        raise StoreError(f"{path} was written by a later fumehood", "Upgrade fumehood.")
    return fields


def totals(store: Store, capability_id: str | None = None) -> list[CapabilityUsage]:
    usages = []
    with store.explaining_errors():
        for path in store.path_of(KIND).glob(f"{capability_id or '*'}/totals-*.json"):
            with suppress(FileNotFoundError), path.open("rb") as file:
                locks.take(file.fileno(), shared=True)
                fields = _parse(file.read(), path)
                locks.release(file.fileno())
                usages += [encoding.from_fields(CapabilityUsage, fields)] if fields else []
    return sorted(usages, key=lambda each: (each.id, each.version, each.caller))


def forget(store: Store, capability_id: str) -> None:
    remove_tree(store.path_of(KIND, capability_id))
