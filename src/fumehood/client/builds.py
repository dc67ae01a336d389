"""Have a server build a Dockerfile that is on this host."""

import asyncio
import json
from collections.abc import AsyncIterator

from fumehood._util import progress, tasks
from fumehood.client import requests
from fumehood.client.transport import Transport
from fumehood.model import encoding, text
from fumehood.model.errors import ServerUnreachable
from fumehood.model.image_spec import Dockerfile, Image
from fumehood.model.values import ImageInfo


async def build(server: Transport, image: Image, name: str | None, *, cache: bool) -> ImageInfo:
    """Send the context without what `.dockerignore` excludes, and follow the build's log."""
    from fumehood.images.files import archives, tree  # These imports are slow.
    from fumehood.images.plans import sources

    file = image._base
    assert isinstance(file, Dockerfile)
    fields: encoding.Fields = {"steps": encoding.step_fields(image), "network": requests.network_fields(image._network)}
    source = await tasks.in_thread(sources.on_host, file, image._secrets, 1 << 62)
    files = await tasks.in_thread(source.read_matching, ["."])
    fields |= {"name": name, "cache": cache, "args": file.args, "target": file.target, "secrets_base64": source.secrets}
    fields |= {"dockerfile": file.path.name, "dockerfile_base64": source.content.encode(errors="surrogateescape")}

    async def body() -> AsyncIterator[bytes]:
        yield f"{encoding.dumps(fields)}\n".encode()
        async for chunk in archives.streamed(archives.chunks(tree.walk(files.root))):
            yield chunk

    info = None
    with progress.step(f"Building {file.path.name} on {server.url}") as detail:
        async with server.stream("POST", "/images/build/dockerfile", content=body()) as reply:
            async for line in reply.aiter_lines():
                match event := json.loads(line):
                    case {"log": str(logged)}:
                        detail(text.printable(logged))
                    case {"error": _}:
                        raise encoding.error_from(event)
                    case {"image": built}:
                        info = encoding.from_fields(ImageInfo, built)
        if info is None:
            raise ServerUnreachable("the server stopped before the build had ended", "Build it again.")
    return info


class PendingImage:
    """A Dockerfile's image, which is built when the first of the sandboxes that share this object starts."""

    def __init__(self, image: Image) -> None:
        self._image, self._name, self._building = image, "", asyncio.Lock()

    async def name_on(self, server: Transport) -> str:
        async with self._building:
            self._name = self._name or (await build(server, self._image, None, cache=True)).name
        return self._name


def image_field(image: object) -> dict[str, PendingImage]:
    """Return the field that stands for a Dockerfile's image in a request for a sandbox, if that is what `image` is."""
    return {"image": PendingImage(image)} if isinstance(image, Image) and isinstance(image._base, Dockerfile) else {}
