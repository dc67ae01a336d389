"""A lab's evidence in the store: what the host saw, beside what the guest gave."""

import json
import time
import zipfile
from contextlib import suppress
from pathlib import Path

from fumehood._util import tasks
from fumehood.labs import evidence, gathering
from fumehood.labs.gathering import Gathering
from fumehood.labs.values import Evidence
from fumehood.model import encoding, text
from fumehood.model.errors import FumehoodError, LimitExceeded, NotFound
from fumehood.server.labs.lab import Lab
from fumehood.storage import audit
from fumehood.storage.store import Entry, Record, remove_tree

KIND, FILE = "evidence", "evidence.zip"
MAX_ARCHIVES = 32

_MAX_AUDIT_BYTES = 64 << 20


def entries(lab: Lab) -> list[Entry]:
    with lab.store.explaining_errors():
        found = (lab.store.find(KIND, path.name) for path in lab.store.place(KIND).glob(f"{lab.id}-*"))
        return sorted(filter(None, found), key=lambda each: int(each.record["number"]))


def find(lab: Lab, number: int) -> Entry:
    for each in entries(lab):
        if each.record["number"] == number:
            return each
    raise NotFound(f"the lab has no evidence numbered {number}", "List its evidence to see what there is.")


def describe(entry: Entry) -> Evidence:
    kept = {name: entry.record[name] for name in ("number", "created", "final", "missing")}
    return Evidence(size_bytes=entry.record["sizes"][FILE], **kept)


async def take(lab: Lab, *, is_final: bool) -> Entry:
    """No quota refuses the final one."""
    outcome = "failed"
    async with lab.recording_evidence:
        if (number := len(entries(lab)) + 1) > MAX_ARCHIVES and not is_final:
            raise LimitExceeded(f"a lab has at most {MAX_ARCHIVES} archives before its last", "End it.")
        try:
            store = lab.store.without_quota() if is_final else lab.store
            fields = {"number": number, "final": is_final}
            entry = await store.put(KIND, f"{lab.id}-{number}", lambda directory: _fill(lab, directory, fields))
            outcome = "partial" if entry.record["missing"] else "complete"
            return entry
        finally:
            lab.service.metrics.evidence.labels(outcome).inc()


async def _fill(lab: Lab, directory: Path, fields: Record) -> Record:
    (spool := directory / "parts").mkdir()
    guests, hosted = Gathering(spool), lab.hosted
    try:
        if hosted:
            async with hosted.use() as guest:
                await guests.take_all(guest, lab.blueprint.recipe)
                await hosted.controller.connections()  # Which brings the log up to date.
            if egress := hosted.controller.egress:
                egress.audit_log.flush()
        elif lab.facts.expires:  # It had been ready.
            guests.missing["guest/"] = "the machine had gone"
    except FumehoodError as error:
        guests.missing["guest/"] = error.cause.partition("\n")[0]
    missing = {name: lab.service.scrubbed(cause) for name, cause in guests.missing.items()}
    parts: dict[str, Path | bytes] = {"host/events.log": events_of(lab).encode(), **guests.parts}
    about = {"lab": lab.id, "tenant": lab.tenant.name, "recipe": lab.blueprint.name, "time": time.time()}
    about |= {"recipe_digest": f"sha256:{lab.blueprint.digest}", "isolation": lab.facts.isolation}
    parts["host/lab.json"] = encoding.dumps(lab.describe(with_secrets=True), indent=2).encode()

    def write() -> None:
        parts.update({f"host/terminals/{path.name}": path for path in lab.recordings.glob("*.cast")})
        parts.update(_from_the_audit_log(lab, missing))
        evidence.write(directory / FILE, parts, about | fields | {"missing": missing}, lab.store)
        remove_tree(spool)

    await tasks.in_thread(write, is_slow=True)
    return fields | {"missing": missing}


def _from_the_audit_log(lab: Lab, missing: dict[str, str]) -> dict[str, bytes]:
    lines: dict[str, list[bytes]] = {"host/audit.jsonl": [], "host/egress.jsonl": []}
    left = _MAX_AUDIT_BYTES
    for entry in audit.trail(lab.settings.home).search(
        {"sandbox": lab.id, "tenant_id": lab.tenant.id}, since=lab.facts.created
    ):
        name = "host/egress.jsonl" if entry["event"].startswith("egress") else "host/audit.jsonl"
        lines[name].append(line := f"{lab.service.scrubbed(json.dumps(entry))}\n".encode())
        if (left := left - len(line)) < 0:
            missing.update(dict.fromkeys(lines, f"only the last {text.format_size(_MAX_AUDIT_BYTES)} are kept"))
            break
    return {name: b"".join(reversed(each)) for name, each in lines.items()}


def events_of(lab: Lab) -> str:
    stamped = ((time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(when)), event) for when, event in lab.facts.events)
    return "".join(f"{stamp} {event}\n" for stamp, event in stamped)


def last_logs(entry: Entry, service: str | None, most_bytes: int) -> dict[str, bytes]:
    """The end of each container's, by its name. This blocks."""
    prefix, found = f"{gathering.LOGS}{service}/" if service else gathering.LOGS, {}
    with suppress(FileNotFoundError), zipfile.ZipFile(entry.path / FILE) as archive:
        for member in (members := [each for each in archive.infolist() if each.filename.startswith(prefix)]):
            with archive.open(member) as file:
                file.seek(max(0, member.file_size - most_bytes // len(members)))
                found[Path(member.filename).stem] = file.read()
    return found
