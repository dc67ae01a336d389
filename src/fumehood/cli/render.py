"""Results, errors and progress, for people and for programs."""

import base64
import dataclasses
import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fumehood import text
from fumehood.errors import FumehoodError
from fumehood.progress import Detail
from fumehood.result import Result
from fumehood.values import Diff


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(fields, indent=2, default=lambda data: base64.b64encode(data).decode()), flush=True)


def result_fields(result: Result) -> dict[str, Any]:
    return {"ok": result.ok, "stdout": result.stdout, "stderr": result.stderr, **dataclasses.asdict(result)}


def error_fields(error: FumehoodError) -> dict[str, Any]:
    known = result_fields(error.result) if error.result else {}
    return {
        **known,
        "ok": False,
        "error": {"type": type(error).__name__, "cause": error.cause, "hint": error.hint},
    }


def print_diff(diff: Diff, *, patch: bool, applied: bool) -> None:
    """The patch goes to standard output, exact unless that is a terminal, and the list of changes to standard error."""
    if patch:
        sys.stdout.buffer.write((text.printable(diff.patch) if sys.stdout.isatty() else diff.patch).encode())
        sys.stdout.flush()
    for change in diff:
        left = ", so it was not written" if applied else ""
        what = f"{change.kind}; it has changed on the host too{left}" if change.conflict else change.kind
        print(f"fumehood: {change.path!r}: {what}", file=sys.stderr)


@contextmanager
def spinner(title: str) -> Iterator[Detail]:
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True)
    started = time.monotonic()
    with console.status(Text(title)) as status:

        def detail(line: str) -> None:
            both = Text.assemble(title, "  ", (text.printable(line), "dim"))
            both.truncate(console.width - 4, overflow="ellipsis")
            status.update(both)

        yield detail
    console.print(Text.assemble(("✓ ", "green"), title, (f" ({time.monotonic() - started:.1f} s)", "dim")))
