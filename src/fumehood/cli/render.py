"""Print results and errors, as text or as JSON."""

import argparse
import sys
import time
from collections.abc import Iterable, Sequence

from fumehood.model import encoding, text
from fumehood.model.errors import FumehoodError
from fumehood.model.values import Diff


def print_json(fields: object) -> None:
    print(encoding.dumps(fields, indent=2), flush=True)


def print_result(arguments: argparse.Namespace, fields: object, plain: str) -> None:
    """Print `fields` if `--json` was given, and otherwise `plain`."""
    print(encoding.dumps(fields, indent=2) if arguments.json else text.printable(plain), flush=True)


def warn(message: object) -> None:
    if isinstance(message, FumehoodError):
        from fumehood.cli import hints

        message = FumehoodError(message.cause, hints.for_command(message.hint))
    print(f"fumehood: {message}", file=sys.stderr, flush=True)


def print_error(error: FumehoodError, *, as_json: bool) -> None:
    warn(error)
    if as_json:
        print_json(encoding.error_fields(error))


def print_table(heading: Sequence[str], rows: Iterable[Iterable[str]]) -> None:
    """Print aligned columns. Cells may come from a guest or a tenant, so control characters are replaced."""
    lines = [heading, *([" ".join(text.printable(cell).split()) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def print_listing(
    arguments: argparse.Namespace, fields: object, heading: Sequence[str], rows: Iterable[Iterable[str]]
) -> None:
    if arguments.json:
        print_json(fields)
    else:
        print_table(heading, rows)


def format_time(unix_time: float, *, seconds: bool = False) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S" if seconds else "%Y-%m-%d %H:%M", time.localtime(unix_time))


def print_diff(diff: Diff, *, patch: bool, applied: bool) -> None:
    """Print the patch to stdout (unaltered, unless that is a terminal), and the list of changes to stderr."""
    if patch:
        sys.stdout.buffer.write((text.printable(diff.patch) if sys.stdout.isatty() else diff.patch).encode())
        sys.stdout.flush()
    for change in diff:
        consequence = ", so it was not written" if applied else ""
        what = f"{change.kind}; it has changed on the host too{consequence}" if change.conflict else change.kind
        warn(f"{change.path!r}: {what}")
