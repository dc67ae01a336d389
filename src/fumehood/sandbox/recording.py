"""What the audit log is told of programs, and of what others can do at will."""

import hashlib
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from fumehood import audit, progress
from fumehood.backends import Choice, features
from fumehood.config import Settings
from fumehood.errors import FumehoodError
from fumehood.result import ConnectionInfo, Result
from fumehood.store import Record

_WORDS, _WORD_LENGTH = 64, 1024
_LISTED_A_MINUTE = 600


def place(choice: Choice, settings: Settings, sandbox: str | None, image: str | None) -> Record:
    """Where a program runs, and under which limits."""
    limits = {name: getattr(settings, name) for name in features.LIMITS}
    if network := settings.network:
        secrets = [each.env for each in network.secrets]
        limits["network"] = {"allow": network.allow, "deny": network.deny, "mode": network.mode, "secrets": secrets}
    where = {"backend": choice.declaration.name, "isolation": choice.declaration.isolation, "image": image}
    return {"sandbox": sandbox, **where, "limits": limits, "unenforced": choice.unenforced}


def command(argv: Sequence[str], source: bytes | Path | None, env: Iterable[str], user: object, cwd: object) -> Record:
    """Source is known by its hash, and variables by their names."""
    digest: str | None
    if isinstance(source, Path):
        with source.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    else:
        digest = hashlib.sha256(source).hexdigest() if source is not None else None
    return {"argv": argv, "source_sha256": digest, "env": sorted(env), "user": user, "cwd": cwd}


def _tidied(value: Any, secrets: Sequence[str]) -> Any:
    """With no secret, and of a bounded size."""
    if isinstance(value, str):
        for secret in secrets:
            value = value.replace(secret, "[secret]")
        return value if len(value) <= _WORD_LENGTH else f"{value[:_WORD_LENGTH]}..."
    if isinstance(value, list | tuple):
        return [*(_tidied(each, secrets) for each in value[:_WORDS]), *(["..."] if len(value) > _WORDS else [])]
    return {name: _tidied(each, secrets) for name, each in value.items()} if isinstance(value, dict) else value


def add(settings: Settings, event: str, fields: Mapping[str, Any]) -> None:
    secrets = [each.value for each in settings.network.secrets] if settings.network else []
    audit.trail(settings.home).add(event, _tidied(dict(fields), secrets))


def add_if_possible(settings: Settings, event: str, fields: Mapping[str, Any]) -> None:
    """For what has happened already, and must not be lost to its caller."""
    try:
        add(settings, event, fields)
    except FumehoodError as error:
        progress.log.error("The audit log lacks an entry: %s", error.cause)


class Recording:
    """Of one program, unless there are no `fields`. One that cannot be recorded does not start."""

    def __init__(self, settings: Settings, fields: Record | None = None) -> None:
        self._settings, self._fields = settings, fields
        self.outcome: Record = {}

    def __enter__(self) -> Self:
        if self._fields:
            self._fields["program"] = os.urandom(6).hex()
            add(self._settings, "program.started", self._fields)
        return self

    def ended(self, result: Result) -> Result:
        if self._fields:
            self.outcome = {name: getattr(result, name) for name in ("exit_code", "timed_out", "out_of_memory")}
            self.outcome["usage"] = vars(result.usage)
        return result

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None) -> None:
        if self._fields:
            outcome = self.outcome or {"error": kind.__name__ if isinstance(error, FumehoodError) and kind else "left"}
            known = {name: self._fields[name] for name in ("sandbox", "program")}
            add_if_possible(self._settings, "program.ended", known | outcome)


class Bounded:
    """Entries of which a guest or a stranger chooses how many there are. Beyond a rate, they are only counted."""

    def __init__(self, settings: Settings, event: str, **common: object) -> None:
        self._settings, self._event = settings, event
        who = audit.actor.get()
        self._actor = who and {name: who[name] for name in ("tenant", "tenant_id") if name in who}
        self._common, self._minute, self._count = common, 0.0, 0

    def add(self, fields: Record) -> None:
        if not self._settings.audit:
            return
        if time.monotonic() - self._minute > 60:
            self.flush()
        self._count += 1
        if self._count <= _LISTED_A_MINUTE:
            self._add(self._event, fields)

    def add_connection(self, info: ConnectionInfo) -> None:
        self.add({name: value for name, value in vars(info).items() if name not in ("number", "time", "open")})

    def flush(self) -> None:
        if self._count > _LISTED_A_MINUTE:
            self._add(f"{self._event}.unlisted", {"count": self._count - _LISTED_A_MINUTE})
        self._minute, self._count = time.monotonic(), 0

    def _add(self, event: str, fields: Record) -> None:
        token = audit.actor.set(self._actor)
        try:
            add_if_possible(self._settings, event, self._common | fields)
        finally:
            audit.actor.reset(token)
