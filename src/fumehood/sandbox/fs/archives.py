"""Bundles that the host keeps for a guest, and never looks into."""

from collections.abc import AsyncIterator
from pathlib import Path

from fumehood.agent_client import jobs
from fumehood.backends.base import Spec
from fumehood.model.errors import LimitExceeded
from fumehood.sandbox.fs.trees import Mover
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import CHUNK


async def receive(mover: Mover, request: Message, path: Path, spec: Spec) -> None:
    most = 2 * spec.disk_mib << 20
    with path.open("xb") as file:

        def write(kind: int, data: bytes) -> None:
            if kind == Kind.DATA and file.write(data) and file.tell() > most:
                hint = "Each name of a file counts, and a sparse file counts in full. Remove some."
                raise LimitExceeded("the files to save come to more than twice disk_mib", hint)

        await mover.ask(request, sink=write, timeout=jobs.patience(most, 0))


async def send(mover: Mover, where: Message, path: Path) -> None:
    with path.open("rb") as file:

        async def chunks() -> AsyncIterator[bytes]:
            while data := file.read(CHUNK):
                yield data

        await mover.ask({"op": "put", "exact": True, "owners": True, **where}, stdin=chunks())
