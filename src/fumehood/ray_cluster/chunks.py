"""Puts the chunks of blobs in Ray's object store, from which any number of nodes can fetch one copy."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import ray
from ray.exceptions import RayError

from fumehood.backends.base import NodeLost
from fumehood.ray_cluster import blobs
from fumehood.ray_cluster.blobs import Blob, Content
from fumehood.sandbox.fs import inputs

_MAX_KEPT = 8  # Of 4 MiB each. Nodes that want a blob at the same time stay about this close to each other.


class Chunks:
    def __init__(self) -> None:
        self._kept: dict[tuple[Blob, int], tuple[object, int | None]] = {}
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Ray frees the chunks once no upload is left."""
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                self._kept = {}

    def get(self, blob: Blob, content: Content, offset: int) -> tuple[object, int | None]:
        """Return a reference to what `blobs.read_chunk` reads, and the next offset. This blocks."""
        with self._lock:
            if not (found := self._kept.get((blob, offset))):
                try:
                    blocks, following = blobs.read_chunk(content, offset)
                except OSError as error:
                    assert isinstance(content, Path)
                    raise inputs.unreadable(content, error) from None
                try:
                    found = self._kept[blob, offset] = ray.put(blocks), following
                except (RayError, ConnectionError) as error:
                    cause = f"Ray's object store did not take a file: {str(error).strip()[-300:]}"
                    raise NodeLost(cause, "`ray status` shows the cluster.") from None
                if len(self._kept) > _MAX_KEPT:
                    del self._kept[next(iter(self._kept))]
            return found
