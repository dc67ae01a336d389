"""Searches the audit log by text, and by the names of sandboxes and keys, which its entries have only as ids."""

import json
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fumehood.storage.audit import AuditLog
from fumehood.storage.store import Record

_NOT_SEARCHED = frozenset(("format", "time", "previous", "hash", "source_sha256", "digest"))
_IDS = re.compile(rb'"(?:sandbox|key)": "([^"]*)"')


@dataclass(frozen=True, kw_only=True)
class AuditQuery:
    """An entry must match every field that is set. `sandbox` and `key` are ids or names."""

    search: str | None = None
    event: str | None = None
    sandbox: str | None = None
    key: str | None = None
    tenant: str | None = None
    tenant_id: str | None = None
    since: float | None = None
    until: float | None = None
    before: int | None = None


class AuditSearch:
    """`redact` is applied before an entry is matched, so that a search cannot reveal what it hides."""

    def __init__(self, log: AuditLog, redact: Callable[[str], str] = str) -> None:
        self._log, self._redact = log, redact
        self._sandbox_names: dict[str, str] = {}
        self._read_up_to: dict[Path, int] = {}
        self._lock = threading.Lock()

    def find(self, query: AuditQuery, key_names: Mapping[str, str]) -> Iterator[Record]:
        """Yield the matching entries, newest first, each with the names that are known."""
        with self._lock:
            self._learn_names()
            names = {"sandbox": self._sandbox_names, "key": key_names}
            filters = self._line_filters(query, names)
        exact = {name: value for name in ("event", "tenant", "tenant_id") if (value := getattr(query, name))}
        wanted = {field: value for field in names if (value := getattr(query, field))}
        search = (query.search or "").casefold()
        for stored in self._log.search(exact, since=query.since, until=query.until, before=query.before, only=filters):
            entry = self._redacted(stored)
            for field, known in names.items():
                if name := known.get(str(entry.get(field))):
                    entry[f"{field}_name"] = name
            is_wanted = all(value in (entry.get(field), entry.get(f"{field}_name")) for field, value in wanted.items())
            if is_wanted and (not search or search in _text_of(entry).casefold()):
                yield entry

    def _learn_names(self) -> None:
        """Read the names from the entries that were added since the last search."""
        for path in self._log.files():
            with suppress(FileNotFoundError):  # The operator may archive a file at any time.
                if (size := path.stat().st_size) == (start := self._read_up_to.get(path, 0)):
                    continue
                with path.open("rb") as lines:
                    start = lines.seek(start if start < size else 0)
                    for line in lines:
                        if not line.endswith(b"\n"):
                            break  # It is being written.
                        start += len(line)
                        if b'name": "' in line:
                            self._learn_name(line)
                self._read_up_to[path] = start

    def _learn_name(self, line: bytes) -> None:
        with suppress(ValueError, KeyError, TypeError):  # `verify` reports a damaged line.
            entry = json.loads(line)
            name = entry["name" if entry["event"] in ("sandbox.created", "lab.requested") else "sandbox_name"]
            if isinstance(name, str):
                self._sandbox_names[entry["sandbox"]] = name

    def _line_filters(self, query: AuditQuery, names: Mapping[str, Mapping[str, str]]) -> list[Callable[[bytes], bool]]:
        """Return tests that rule out most lines before they are parsed, which is what takes the time."""

        def has_one_of(ids: set[str]) -> Callable[[bytes], bool]:
            encoded = {json.dumps(each)[1:-1].encode() for each in ids}
            return lambda line: bool(encoded) and not encoded.isdisjoint(_IDS.findall(line))

        filters = [
            has_one_of({value, *(each for each, name in known.items() if name == value)})
            for field, known in names.items()
            if (value := getattr(query, field))
        ]
        if search := (query.search or "").casefold():
            pairs = (pair for known in names.values() for pair in known.items())
            is_named = has_one_of({each for each, name in pairs if search in name.casefold()})
            words = [json.dumps(word)[1:-1] for word in search.split()]

            def may_match(line: bytes) -> bool:
                if b"\\u" in line:  # The case of an escaped character cannot be folded.
                    return True
                folded = self._redact(line.decode()).lower()
                return all(word in folded for word in words) or is_named(line)

            filters.append(may_match)
        return filters

    def _redacted(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._redact(value)
        if isinstance(value, dict):
            return {name: self._redacted(each) for name, each in value.items()}
        return [self._redacted(each) for each in value] if isinstance(value, list) else value


def _text_of(value: object) -> str:
    """Return the values without their names. A list is joined with spaces, so a command reads as it was typed."""
    if isinstance(value, dict):
        return "\0".join([_text_of(each) for name, each in value.items() if name not in _NOT_SEARCHED])
    if isinstance(value, list):
        return " ".join(map(_text_of, value))
    return "" if value is None or isinstance(value, bool) else str(value)
