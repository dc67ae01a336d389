"""What `RUN --mount=type=cache` keeps between builds. Each cache is a tar file that the host never looks inside."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fumehood._util import progress, tasks
from fumehood.agent_client.files import FileClient
from fumehood.images import gc
from fumehood.model import text
from fumehood.model.errors import LimitExceeded, QuotaExceeded
from fumehood.sandbox.fs import archives
from fumehood.storage.store import Record, Store

_FILE = "cache.tar"


@contextmanager
def opened(store: Store, key: str) -> Iterator[BinaryIO | None]:
    """Yield the cache's archive if there is one. It stays readable while another build replaces it."""
    with ExitStack() as stack:
        file = None
        if entry := store.find(gc.CACHE_MOUNTS, key):
            gc.touch(entry)
            with suppress(FileNotFoundError):
                file = stack.enter_context((entry.path / _FILE).open("rb"))
        yield file


async def save(store: Store, key: str, files: FileClient, target: str, max_bytes: int) -> None:
    """Store the cache that is mounted at `target`. One that does not fit is dropped, and the build goes on."""

    async def write(directory: Path) -> Record:
        too_large = LimitExceeded(f"it is over max_build_cache_bytes, which is {text.format_size(max_bytes)}")
        with archives.writing(directory / _FILE, max_bytes, too_large) as sink:
            await files.save_step_mount(target, sink, max_bytes)
        return {}

    try:
        await store.put(gc.CACHE_MOUNTS, key, write)
    except (LimitExceeded, QuotaExceeded) as error:
        with progress.step(f"Dropping the cache at {text.printable(target)}: {error.cause}"):
            if entry := store.find(gc.CACHE_MOUNTS, key):
                await tasks.in_thread(store.discard, entry)
    await tasks.in_thread(_trim, store, max_bytes)


def _trim(store: Store, max_bytes: int) -> None:
    """Remove the oldest caches, until the rest fit in `max_bytes`."""
    for entry in sorted(store.entries(gc.CACHE_MOUNTS), key=lambda each: each.age):
        max_bytes -= entry.record["sizes"][_FILE]
        if max_bytes < 0:
            store.discard(entry)
