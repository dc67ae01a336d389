"""`fumehood doctor` and `smoke`."""

import argparse
import dataclasses
import io
import sys
from collections.abc import Iterable
from contextlib import nullcontext, redirect_stdout

from rich.console import Console
from rich.table import Table
from rich.text import Text

from fumehood import config
from fumehood._util.portal import Call
from fumehood.backends import features
from fumehood.backends.context import Context
from fumehood.cli import render
from fumehood.diagnostics import bug_report
from fumehood.diagnostics.doctor import BackendFinding, Finding, Report, examine
from fumehood.diagnostics.smoke import run as run_smoke_test


def doctor(arguments: argparse.Namespace) -> int:
    report = examine(loaded := config.from_flags(vars(arguments)))
    facts = bug_report.facts(loaded) if arguments.report else {}
    with redirect_stdout(io.StringIO()) if facts else nullcontext() as captured:
        if arguments.json:
            render.print_json({"ok": report.ok, **dataclasses.asdict(report), **({"facts": facts} if facts else {})})
        else:
            _print_report(report, facts)
    if captured:
        print(bug_report.without_home(captured.getvalue()), end="")
    return 0 if report.ok else 1


def _print_report(report: Report, facts: dict[str, str]) -> None:
    console = Console(highlight=False, markup=False, width=None if sys.stdout.isatty() else 1000)
    if facts:
        print("".join(f"{name:<13}{value}\n" for name, value in facts.items()))
    for title, table in (
        ("This host", _findings_table(report.checks)),
        (
            "Backends, in the order that auto tries them",
            _findings_table(each for each in report.backends if each.automatic),
        ),
        ("Backends that run only when named", _findings_table(each for each in report.backends if not each.automatic)),
        ("What enforces each limit for this user", _limits_table(report.backends)),
    ):
        console.print(title, style="bold")
        with console.capture() as rows:
            console.print(table)
        print("\n".join(row.rstrip() for row in rows.get().splitlines()), end="\n\n")
    ready = f"Sandboxes run on {report.backend} ({report.isolation})."
    console.print(ready if report.ok else "Sandboxes cannot run here yet.", style="bold")
    for line in report.advice:
        console.print(line)


def _findings_table(findings: Iterable[Finding]) -> Table:
    table = Table.grid(padding=(0, 2))
    for width in (4, 17, None):
        table.add_column(min_width=width, overflow="fold")
    for finding in findings:
        verdict = ("ok", "green") if finding.ok else ("FAIL", "red") if finding.required else ("no", "yellow")
        fix = Text(f"\n{finding.fix}" if finding.fix else "", "cyan")
        table.add_row(Text(*verdict), finding.name, Text(finding.detail) + fix)
    return table


def _limits_table(backends: Iterable[BackendFinding]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_row("", *features.LIMITS, style="dim")
    for backend in backends:
        if backend.ok:
            table.add_row(backend.name, *(Text(enforcer or "-") for enforcer in backend.limits.values()))
    return table


def smoke(arguments: argparse.Namespace) -> None:
    loaded = config.from_flags(vars(arguments))
    report = Call().wait(run_smoke_test(Context(loaded.host), loaded.options))
    lines = [f"ok: a sandbox ran on {report.backend} ({report.isolation})"]
    lines += [f"  {phase:<8}{seconds * 1000:>9.0f} ms" for phase, seconds in report.seconds.items()]
    render.print_result(arguments, {"ok": True, **dataclasses.asdict(report)}, "\n".join(lines))
