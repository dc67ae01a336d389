"""Archives that the host stores for a guest, and never looks inside."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fumehood.agent_client.calls import STDOUT, Chunks, Sink
from fumehood.agent_client.files import FileClient
from fumehood.model.errors import LimitExceeded
from fumehood.wire.session import CHUNK


@contextmanager
def writing(path: Path, max_bytes: int, too_large: LimitExceeded) -> Iterator[Sink]:
    with path.open("wb") as file:

        def write(kind: int, data: bytes) -> None:
            if kind == STDOUT and file.write(data) and file.tell() > max_bytes:
                raise too_large

        yield write


async def save(files: FileClient, top: str | None, path: Path, disk_mib: int, *, kill: bool = False) -> None:
    """Store a bundle of the directory `top` or, without one, of all changes to the image."""
    most, hint = 2 * disk_mib << 20, "Each name of a file counts, and a sparse file counts in full. Remove some."
    with writing(path, most, LimitExceeded("the files to save come to more than twice disk_mib", hint)) as sink:
        await (files.export_tree(top, sink, most, kill=kill) if top else files.export("layer", sink, most))


@contextmanager
def reading(path: Path) -> Iterator[Chunks]:
    with path.open("rb") as file:

        async def chunks() -> Chunks:
            while data := file.read(CHUNK):
                yield data

        yield chunks()


async def load(files: FileClient, path: Path) -> None:
    """Unpack a stored bundle in the client's working directory."""
    with reading(path) as chunks:
        await files.put(chunks, exact=True, owners=True)
