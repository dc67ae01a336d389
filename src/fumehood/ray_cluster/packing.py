"""Packs the jobs of one call of a pool. What they share is packed once."""

import asyncio
import dataclasses
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fumehood._util import tasks
from fumehood.model.grading import Case, Submission
from fumehood.ray_cluster.serialization import Packer, Payload, RecentBlobs, Unportable, WouldBlock
from fumehood.sandbox.jobs.executor import Call


class Packing:
    def __init__(self, call: Call) -> None:
        self._options, self._source_name = call.options, "command" if call.function == "exec" else "source"
        self._shared: Payload | None = None
        self._recent_blobs, self._lock = RecentBlobs(), asyncio.Lock()
        # A list of cases is found by its first, so that it is forgotten once the program no longer has it.
        self._cases: weakref.WeakKeyDictionary[Case, tuple[list[Case], Payload]] = weakref.WeakKeyDictionary()

    async def payloads(self, item: object) -> list[Payload]:
        """Return the call's options, the item and, if it has its own, its cases. Raises `Unportable`."""
        if not self._lock.locked():
            with suppress(WouldBlock):
                return self._pack(item, may_block=False)
        async with self._lock:  # The jobs behind this one may need the same things.
            with suppress(WouldBlock):
                return self._pack(item, may_block=False)
            return await tasks.in_thread(lambda: self._pack(item, may_block=True))

    def _pack(self, item: object, *, may_block: bool) -> list[Payload]:
        def pack(name: str, value: object) -> Payload:
            return Packer(self._recent_blobs, may_block=may_block).pack(name, value)

        self._shared = self._shared or pack("options", self._options)
        if not isinstance(item, Submission) or item.cases is None:
            return [self._shared, pack(self._source_name, item)]
        if not isinstance(item.cases, Sequence) or not item.cases or not isinstance(item.cases[0], Case):
            raise Unportable
        first, *rest = item.cases
        cases = self._find(first, rest) or pack("cases", [first, *rest])
        with suppress(TypeError):  # It has no hash if it holds a bytearray.
            self._cases[first] = rest, cases
        return [self._shared, pack("source", dataclasses.replace(item, cases=None)), cases]

    def _find(self, first: Case, rest: list[Any]) -> Payload | None:
        with suppress(KeyError, TypeError):
            known, payload = self._cases[first]
            return payload if known == rest else None
        return None
