"""A lab's logs: its own events and its containers' output, merged in time order."""

import re

from fumehood._util import tasks
from fumehood.labs import docker
from fumehood.model import text
from fumehood.server.labs import archives
from fumehood.server.labs.lab import Lab

MAX_LOG_BYTES = 4 << 20


async def read(lab: Lab, service: str | None, tail: int) -> str:
    """Return the last `tail` lines of each log. For a lab that has ended, they come from its evidence."""
    service = service and lab.checked_service(service)
    found: dict[str, bytes] = {}
    if lab.state == "ready":
        found = await _live_logs(lab, service, tail)
    elif lab.is_over and (kept := await archives.entries(lab)):
        found = await tasks.in_thread(archives.last_logs, kept[-1], service, MAX_LOG_BYTES)
    sources = {"fumehood": archives.events_of(lab).encode()} if not service else {}
    return await tasks.in_thread(_merged, sources | found, tail)


async def _live_logs(lab: Lab, service: str | None, tail: int) -> dict[str, bytes]:
    async with lab.ready_sandbox().use() as guest:
        wanted = [each for each in await lab.containers.refresh(guest) if service in (None, each.service)][:256]
        found = {each.name: bytearray() for each in wanted}
        for each in wanted:

            def add(kind: int, data: bytes, kept: bytearray = found[each.name]) -> None:
                kept.extend(data)
                del kept[: -MAX_LOG_BYTES // len(wanted)]

            await docker.run(guest, docker.logs_command(each, tail), add, timeout=60)
    return {name: bytes(data) for name, data in found.items()}


def _merged(sources: dict[str, bytes], tail: int) -> str:
    width, lines = max(map(len, sources), default=0), []
    for name, data in sources.items():
        stamp = ""
        for line in text.printable(data.decode(errors="replace")).splitlines()[-tail:]:
            if found := re.match(r"(\d{4}-\d\d-\d\dT[\d:]{8})[.\d]*Z ?", line):
                stamp, line = found[1], line[found.end() :]
            lines.append((stamp, f"{stamp}Z {name:{width}} | {line}\n"))
    return "".join(line for _, line in sorted(lines, key=lambda each: each[0]))
