"""Collect the guest's part of the evidence. It is stored as it arrives, and never unpacked on the host."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from fumehood.agent_client.calls import STDERR
from fumehood.agent_client.sinks import Tail
from fumehood.labs import docker
from fumehood.labs.recipe import Recipe
from fumehood.model import text
from fumehood.model.errors import FumehoodError, LimitExceeded
from fumehood.sandbox.guest import Guest

LOGS = "guest/logs/"
MAX_PART_BYTES, MAX_BYTES, _TIMEOUT = 64 << 20, 256 << 20, 300.0

_MAX_CONTAINERS = 256


class EvidenceCollector:
    """Saves logs and files as `parts`. A part that fails does not stop the others, and `missing` says why."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._bytes_left = directory, MAX_BYTES
        self.parts: dict[str, Path] = {}
        self.missing: dict[str, str] = {}

    async def collect(self, guest: Guest, recipe: Recipe) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT):
                await self._collect(guest, recipe)
        except TimeoutError:
            self.missing["guest/"] = f"the guest did not send everything within {_TIMEOUT:g} s"

    async def _collect(self, guest: Guest, recipe: Recipe) -> None:
        if len(found := await docker.containers(guest)) > _MAX_CONTAINERS:
            self.missing["guest/"] = f"only {_MAX_CONTAINERS} of {len(found)} containers were read"
        for each in found[:_MAX_CONTAINERS]:
            await self._collect_part(guest, f"{LOGS}{each.service}/{each.name}.log", docker.logs_command(each))
        for service, paths in recipe.evidence.items():
            if not (replicas := [each for each in found[:_MAX_CONTAINERS] if each.service == service]):
                self.missing[f"guest/files/{service}/"] = "the service has no container"
            for each, path in ((each, path) for each in replicas for path in paths):
                name = f"guest/files/{service}/{each.name}/{quote(path.strip('/') or '/', safe='')}.tar"
                await self._collect_part(guest, name, ["docker", "cp", f"{each.id}:{path}", "-"])

    async def _collect_part(self, guest: Guest, name: str, argv: Sequence[str]) -> None:
        tail, limit = Tail(), min(MAX_PART_BYTES, self._bytes_left)
        self.parts[name] = path = self._directory / f"part-{len(self.parts)}-{len(self.missing)}"
        self.missing[name] = "it was cut short"
        with path.open("wb") as file:

            def add(kind: int, data: bytes) -> None:
                if kind == STDERR:
                    return tail.add(kind, data)
                self._bytes_left -= (kept := file.write(data[: limit - file.tell()]))
                if kept < len(data):
                    raise LimitExceeded(f"only its first {text.format_size(limit)} are kept")
                return None

            try:
                if status := (await docker.run(guest, argv, add)).status:
                    raise FumehoodError(f"docker exited with {status}{tail}")
                del self.missing[name]
            except FumehoodError as error:
                self.missing[name] = error.cause
                if not file.tell():
                    del self.parts[name]
