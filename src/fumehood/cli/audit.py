"""`fumehood audit`: this store's log, or that of the server that `FUMEHOOD_URL` names."""

import argparse
import itertools
import json
import os
import shlex
import time
from collections.abc import Iterator

from fumehood import config
from fumehood._util import platforms
from fumehood.cli import render
from fumehood.model import checks, text
from fumehood.model.encoding import Fields
from fumehood.storage.audit import AuditLog
from fumehood.storage.audit_search import AuditQuery, AuditSearch

_PAGE = 1000
_NOT_IN_SUMMARY = {"format", "number", "time", "event", "tenant", "tenant_id", "uid", "sandbox", "previous", "hash"}
_NOT_IN_SUMMARY |= {"key", "key_name", "sandbox_name", "request", "program"}


def audit(arguments: argparse.Namespace) -> int:
    if arguments.verify or arguments.expect:
        return _verify(arguments)
    age = checks.optional_seconds("--since", arguments.since)
    filters = ("search", "event", "sandbox", "key", "tenant")
    wanted = {name: value for name in filters if (value := getattr(arguments, name))}
    since = age and time.time() - age
    limit = checks.checked("--limit", checks.integer(1, 1 << 40), arguments.limit)
    if os.environ.get("FUMEHOOD_URL"):
        found = _search_server(arguments, wanted, since)
    else:
        found = AuditSearch(_local_log(arguments)).find(AuditQuery(**wanted, since=since), {})
    entries = list(itertools.islice(found, limit))[::-1]
    if arguments.json:
        print("".join(f"{json.dumps(each)}\n" for each in entries), end="")
    else:
        render.print_table(("TIME", "WHO", "SANDBOX", "EVENT", "WHAT"), map(_row, entries))
    return 0


def _local_log(arguments: argparse.Namespace) -> AuditLog:
    platforms.check()
    return AuditLog(config.from_flags({"config": arguments.config}).host.home)


def _search_server(arguments: argparse.Namespace, wanted: Fields, since: float | None) -> Iterator[Fields]:
    from fumehood.cli.connection import request

    before = None
    while page := request(arguments, "GET", "/audit", **wanted, since=since, before=before, limit=_PAGE):
        yield from page
        before = page[-1]["number"]


def _row(entry: Fields) -> list[str]:
    if "argv" in entry:
        what = " ".join(filter(None, (entry.get("language"), shlex.join(entry["argv"]))))
    elif "method" in entry:
        parts = (entry.get(name) for name in ("method", "path", "file", "target", "status", "cause"))
        what = " ".join(str(each) for each in parts if each)
    elif "host" in entry:
        what = f"{'allowed' if entry['allowed'] else 'refused'} {entry['host']} {entry['port'] or ''} {entry['reason']}"
    else:
        names = [name for name, value in entry.items() if value and isinstance(value, str | int)]
        shown = (name for name in dict.fromkeys(("exit_code", *names)) if name in entry and name not in _NOT_IN_SUMMARY)
        what = " ".join(f"{name}={entry[name]}" for name in shown)
    who = entry.get("tenant") or (f"uid {entry['uid']}" if "uid" in entry else "nobody")
    when = render.format_time(entry["time"], seconds=True)
    return [when, who, entry.get("sandbox") or "", entry["event"], what[:200]]


def _verify(arguments: argparse.Namespace) -> int:
    if os.environ.get("FUMEHOOD_URL"):
        from fumehood.cli.connection import request

        verdict = request(arguments, "GET", "/audit/verify", expect=arguments.expect)
    else:
        found = _local_log(arguments).verify(arguments.expect)
        verdict = {"ok": not found.fault, **found._asdict()}
    if arguments.json:
        render.print_json(verdict)
    elif verdict["fault"]:
        print(f"The log is damaged: {verdict['fault']}.")
    elif verdict["entries"]:
        entries = text.format_count(verdict["entries"], "entry is", "entries are")
        print(f"{entries} intact, from number {verdict['first']}. The last hash is {verdict['last_hash']}")
    else:
        print("The log is empty.")
    return 0 if verdict["ok"] else 1
