"""What the audit log is told of programs, and of what others can do at will."""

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
from fumehood.backends import Choice, features
from fumehood.config import Settings
from fumehood.model.errors import FumehoodError
from fumehood.model.result import ConnectionInfo, Result
from fumehood.storage import audit
from fumehood.storage.store import Record

_TEXT_BYTES, _LISTED_BYTES, _LONGEST_SECRET = 1024, 4096, 8192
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


class _Tidier:
    """Masks secrets, and cuts what is long. Lists and their items share one allowance, since a tenant chooses both."""

    def __init__(self, secrets: Iterable[str]) -> None:
        self._secrets = "|".join(map(re.escape, sorted(secrets, key=len, reverse=True)))
        self._left = _LISTED_BYTES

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


def add(settings: Settings, event: str, fields: Mapping[str, Any]) -> None:
    tidy = _Tidier(each.value for each in (settings.network.secrets if settings.network else ()))
    # The command comes first, so that no other list can use up its share.
    kept = tidy({name: fields[name] for name in sorted(fields, key=lambda name: name != "argv")})
    audit.trail(settings.home).add(event, {name: kept[name] for name in fields})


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

    def ended_with(self, status: int, *, timed_out: bool, out_of_memory: bool) -> None:
        self.outcome = {"exit_code": status if status >= 0 else 128 - status}
        self.outcome |= {"timed_out": timed_out, "out_of_memory": out_of_memory}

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
