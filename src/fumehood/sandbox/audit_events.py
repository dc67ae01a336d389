"""Audit events for programs, and for events whose number a guest or an unknown caller controls."""

import hashlib
import json
import os
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from fumehood._util import progress
from fumehood.agent_client.messages import Exit
from fumehood.backends import features
from fumehood.backends.context import BackendInfo
from fumehood.config import SandboxOptions
from fumehood.model.errors import FumehoodError
from fumehood.model.policy import Network
from fumehood.model.result import ConnectionInfo, Result
from fumehood.storage import audit
from fumehood.storage.audit import AuditLog
from fumehood.storage.store import Record

_TEXT_BYTES, _LIST_BYTES, _LONGEST_SECRET = 1024, 4096, 8192
_MAX_PER_MINUTE = 600


def sandbox_fields(backend: BackendInfo, options: SandboxOptions, sandbox: str | None, image: str | None) -> Record:
    """Describe where a program runs, and under which limits."""
    limits = {name: getattr(options, name) for name in features.LIMITS}
    if options.join:
        limits["join"] = [each.network for each in options.join]
    if network := options.network:
        secrets = [each.env for each in network.secrets]
        limits["network"] = {"allow": network.allow, "deny": network.deny, "mode": network.mode, "secrets": secrets}
    where = {"backend": backend.name, "isolation": backend.isolation, "image": image}
    return {"sandbox": sandbox, **where, "limits": limits, "unenforced": backend.unenforced}


def command_fields(
    argv: Sequence[str], source: bytes | Path | None, env: Iterable[str], user: object, cwd: object
) -> Record:
    """Describe a command. Source is recorded only by its hash, and variables only by their names."""
    digest: str | None
    if isinstance(source, Path):
        with source.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    else:
        digest = hashlib.sha256(source).hexdigest() if source is not None else None
    return {"argv": argv, "source_sha256": digest, "env": sorted(env), "user": user, "cwd": cwd}


class _Redactor:
    """Masks secrets and shortens long values. All lists share one allowance, since a tenant controls their size."""

    def __init__(self, secrets: Iterable[str]) -> None:
        self._secrets = "|".join(map(re.escape, sorted(secrets, key=len, reverse=True)))
        self._left = _LIST_BYTES

    def __call__(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._text(value)
        if isinstance(value, dict):
            return {name: self(each) for name, each in value.items()}
        if not isinstance(value, list | tuple):
            return value
        kept: list[Any] = []
        for each in value:
            if self._left <= 0:
                return [*kept, "..."]
            kept.append(self(each))
            self._left -= len(json.dumps(kept[-1])) + 2
        return kept

    def _text(self, value: str) -> str:
        value = value[: _TEXT_BYTES + _LONGEST_SECRET]  # No secret that starts in what is kept is cut in two.
        pieces, start = [], 0
        for found in re.finditer(self._secrets, value) if self._secrets else ():
            if found.start() >= _TEXT_BYTES:
                break
            pieces += [value[start : found.start()], "[secret]"]
            start = found.end()
        masked = "".join([*pieces, value[start:_TEXT_BYTES]])
        most = _TEXT_BYTES if masked.isascii() and masked.isprintable() else _TEXT_BYTES // 4
        return masked if len(masked) <= most and len(value) <= max(start, _TEXT_BYTES) else f"{masked[:most]}..."


def masked(fields: Record, network: Network | None) -> Record:
    """Return the fields with the secrets of `network` masked."""
    redact = _Redactor(each.value for each in (network.secrets if network else ()))
    return {name: redact(value) for name, value in fields.items()}


def add(log: AuditLog | None, event: str, fields: Mapping[str, Any], network: Network | None = None) -> None:
    """Write an entry if there is a log, with the secrets of `network` masked."""
    if log:
        # The command comes first, so that no other list can use up its allowance.
        kept = masked({name: fields[name] for name in sorted(fields, key=lambda name: name != "argv")}, network)
        log.add(event, {name: kept[name] for name in fields})


def try_add(log: AuditLog | None, event: str, fields: Mapping[str, Any], network: Network | None = None) -> None:
    """Write an entry for something that has already happened. A failure is logged, so the caller keeps its result."""
    try:
        add(log, event, fields, network)
    except FumehoodError as error:
        progress.log.error("The audit log lacks an entry: %s", error.cause)


class ProgramAudit:
    """Records a program's start and end, if there is a log. A program whose start cannot be recorded does not run."""

    def __init__(self, log: AuditLog | None = None, fields: Record | None = None, network: Network | None = None):
        self._log, self._fields, self._network = log, fields or {}, network
        self.outcome: Record = {}

    def __enter__(self) -> Self:
        if self._log:
            self._fields["program"] = os.urandom(6).hex()
            add(self._log, "program.started", self._fields, self._network)
        return self

    def set_exit(self, ended: Exit) -> None:
        self.outcome = {"exit_code": ended.code, "timed_out": ended.timed_out, "out_of_memory": ended.out_of_memory}

    def set_result(self, result: Result) -> Result:
        if self._log:
            self.outcome = {name: getattr(result, name) for name in ("exit_code", "timed_out", "out_of_memory")}
            self.outcome["usage"] = vars(result.usage)
        return result

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None) -> None:
        if self._log:
            outcome = self.outcome or {"error": kind.__name__ if isinstance(error, FumehoodError) and kind else "left"}
            known = {name: self._fields[name] for name in ("sandbox", "program")}
            try_add(self._log, "program.ended", known | outcome, self._network)


class RateLimitedAudit:
    """Entries that someone untrusted can cause at will. Beyond a rate they are only counted."""

    def __init__(self, log: AuditLog | None, event: str, network: Network | None = None, **common: object) -> None:
        self._log, self._event, self._network = log, event, network
        who = audit.actor.get()
        self._actor = who and {name: who[name] for name in ("tenant", "tenant_id") if name in who}
        self._common, self._minute, self._count = common, 0.0, 0

    def add(self, fields: Record) -> None:
        if not self._log:
            return
        if time.monotonic() - self._minute > 60:
            self.flush()
        self._count += 1
        if self._count <= _MAX_PER_MINUTE:
            self._add(self._event, fields)

    def add_connection(self, info: ConnectionInfo) -> None:
        self.add({name: value for name, value in vars(info).items() if name not in ("number", "time", "open")})

    def flush(self) -> None:
        if self._count > _MAX_PER_MINUTE:
            self._add(f"{self._event}.unlisted", {"count": self._count - _MAX_PER_MINUTE})
        self._minute, self._count = time.monotonic(), 0

    def _add(self, event: str, fields: Record) -> None:
        token = audit.actor.set(self._actor)
        try:
            try_add(self._log, event, self._common | fields, self._network)
        finally:
            audit.actor.reset(token)
