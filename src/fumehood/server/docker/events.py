"""The stream of events. It keeps the latest, and a reader that falls further behind loses the oldest."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping

from fumehood.model.encoding import Fields
from fumehood.server.docker.filters import Filters

FILTERS = ("type", "event", "container", "image", "volume", "network", "label", "scope")

_KEPT = 1024


class Events:
    def __init__(self) -> None:
        self._latest: deque[Fields] = deque(maxlen=_KEPT)
        self.count, self._added = 0, asyncio.Event()

    def add(self, kind: str, action: str, id: str, attributes: Mapping[str, str]) -> None:
        now = time.time_ns()
        event: Fields = {"Type": kind, "Action": action, "Actor": {"ID": id, "Attributes": dict(attributes)}}
        if kind in ("container", "image"):  # Older clients read these.
            event |= {"status": action, "id": id} | ({"from": attributes["image"]} if kind == "container" else {})
        self._latest.append(event | {"scope": "local", "time": now // 10**9, "timeNano": now})
        self.count += 1
        self._added.set()
        self._added = asyncio.Event()

    async def follow(self, seen: int, until_ns: int | None) -> AsyncIterator[Fields]:
        """Yield the events after the first `seen`, until that time."""
        while True:
            added, unseen, seen = self._added, min(self.count - seen, len(self._latest)), self.count
            for event in list(itertools.islice(self._latest, len(self._latest) - unseen, None)):
                if until_ns is None or event["timeNano"] <= until_ns:
                    yield event
            try:
                async with asyncio.timeout(None if until_ns is None else (until_ns - time.time_ns()) / 1e9):
                    await added.wait()
            except TimeoutError:
                return


def matches(filters: Filters, event: Fields) -> bool:
    kind, action, id, attributes = event["Type"], event["Action"], event["Actor"]["ID"], event["Actor"]["Attributes"]
    image = attributes.get("image" if kind == "container" else "name", "")

    def is_actor(name: str) -> bool:
        return filters.any_of(name, lambda wanted: id.startswith(wanted) or attributes.get("name") == wanted)

    return (
        filters.equals("type", kind)
        and filters.equals("event", action, action.partition(":")[0])
        and filters.equals("image", id, image, image.rpartition(":")[0])
        and filters.equals("scope", "local")
        and all(map(is_actor, ("container", "volume", "network")))
        and filters.has_labels(attributes)
    )
