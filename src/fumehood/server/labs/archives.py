"""Evidence archives: what the host observed of a lab, together with the files collected from its guest."""

import json
import time
import zipfile
from contextlib import suppress
from pathlib import Path

from fumehood._util import tasks
from fumehood.labs import collector, evidence
from fumehood.labs.collector import EvidenceCollector
from fumehood.labs.values import Evidence
from fumehood.model import encoding, text
from fumehood.model.errors import FumehoodError, LimitExceeded, NotFound
from fumehood.server.labs.lab import Lab
from fumehood.server.metrics import Metrics
from fumehood.storage import audit
from fumehood.storage.store import Entry, Record, remove_tree

KIND, FILE = "evidence", "evidence.zip"
MAX_ARCHIVES = 32

_MAX_AUDIT_BYTES = 64 << 20


async def entries(lab: Lab) -> list[Entry]:
    def read() -> list[Entry]:
        found = (lab.store.find(KIND, path.name) for path in lab.store.path_of(KIND).glob(f"{lab.id}-*"))
        return sorted(filter(None, found), key=lambda each: int(each.record["number"]))

    with lab.store.explaining_errors():
        return await tasks.in_thread(read)


async def find(lab: Lab, number: int) -> Entry:
    for each in await entries(lab):
        if each.record["number"] == number:
            return each
    raise NotFound(f"the lab has no evidence numbered {number}", "List its evidence to see which numbers exist.")


def describe(entry: Entry) -> Evidence:
    fields = {name: entry.record[name] for name in ("number", "created", "final", "missing")}
    return Evidence(size_bytes=entry.record["sizes"][FILE], **fields)


async def take(lab: Lab, metrics: Metrics, *, is_final: bool) -> Entry:
    """Store a new archive of the lab's evidence. The final archive is exempt from quotas."""
    outcome = "failed"
    async with lab.evidence_lock:
        if (number := len(await entries(lab)) + 1) > MAX_ARCHIVES and not is_final:
            raise LimitExceeded(f"a lab has at most {MAX_ARCHIVES} archives before its last", "End it.")
        try:
            store = lab.store.without_quota() if is_final else lab.store
            fields = {"number": number, "final": is_final}
            entry = await store.put(KIND, f"{lab.id}-{number}", lambda directory: _fill(lab, directory, fields))
            outcome = "partial" if entry.record["missing"] else "complete"
            return entry
        finally:
            metrics.evidence.labels(outcome).inc()


async def _fill(lab: Lab, directory: Path, fields: Record) -> Record:
    (spool := directory / "parts").mkdir()
    gathered, sandbox = EvidenceCollector(spool), lab.sandbox
    try:
        if sandbox:
            async with sandbox.use() as guest:
                await gathered.collect(guest, lab.blueprint.recipe)
                await sandbox.controller.connections()  # This brings the connection log up to date.
            if egress := sandbox.controller.egress:
                egress.audit.flush()
        elif lab.meta.expires:  # The lab was ready at some point.
            gathered.missing["guest/"] = "the machine had gone"
    except FumehoodError as error:
        gathered.missing["guest/"] = error.cause.partition("\n")[0]
    missing = {name: lab.redact(cause) for name, cause in gathered.missing.items()}
    parts: dict[str, Path | bytes] = {"host/events.log": events_of(lab).encode(), **gathered.parts}
    summary = {"lab": lab.id, "tenant": lab.tenant.name, "recipe": lab.blueprint.name, "time": time.time()}
    summary |= {"recipe_digest": f"sha256:{lab.blueprint.digest}", "isolation": lab.meta.isolation}
    parts["host/lab.json"] = encoding.dumps(lab.describe(with_secrets=True), indent=2).encode()

    def write() -> None:
        parts.update({f"host/terminals/{path.name}": path for path in lab.recordings.glob("*.cast")})
        parts.update(_audit_entries(lab, missing))
        evidence.write(directory / FILE, parts, summary | fields | {"missing": missing}, lab.store)
        remove_tree(spool)

    await tasks.in_thread(write, is_slow=True)
    return fields | {"missing": missing}


def _audit_entries(lab: Lab, missing: dict[str, str]) -> dict[str, bytes]:
    lines: dict[str, list[bytes]] = {"host/audit.jsonl": [], "host/egress.jsonl": []}
    remaining = _MAX_AUDIT_BYTES
    log = audit.log_for(lab.context.host.home)
    for entry in log.search({"sandbox": lab.id, "tenant_id": lab.tenant.id}, since=lab.meta.created):
        name = "host/egress.jsonl" if entry["event"].startswith("egress") else "host/audit.jsonl"
        lines[name].append(line := f"{lab.redact(json.dumps(entry))}\n".encode())
        if (remaining := remaining - len(line)) < 0:
            missing.update(dict.fromkeys(lines, f"only the last {text.format_size(_MAX_AUDIT_BYTES)} are kept"))
            break
    return {name: b"".join(reversed(each)) for name, each in lines.items()}


def events_of(lab: Lab) -> str:
    stamped = (
        (time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(timestamp)), event) for timestamp, event in lab.meta.events
    )
    return "".join(f"{stamp} {event}\n" for stamp, event in stamped)


def last_logs(entry: Entry, service: str | None, max_bytes: int) -> dict[str, bytes]:
    """Return the end of each container's log, by container name. This blocks."""
    prefix, found = f"{collector.LOGS}{service}/" if service else collector.LOGS, {}
    with suppress(FileNotFoundError), zipfile.ZipFile(entry.path / FILE) as archive:
        for member in (members := [each for each in archive.infolist() if each.filename.startswith(prefix)]):
            with archive.open(member) as file:
                file.seek(max(0, member.file_size - max_bytes // len(members)))
                found[Path(member.filename).stem] = file.read()
    return found
