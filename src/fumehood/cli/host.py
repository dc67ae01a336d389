"""`fumehood doctor` and `smoke`."""

import argparse
import dataclasses
import sys

from rich.console import Console
from rich.table import Table
from rich.text import Text

from fumehood import config
from fumehood.bridge import Call
from fumehood.cli import render
from fumehood.sandbox import doctor as examination
from fumehood.sandbox import smoke as trial


def doctor(arguments: argparse.Namespace) -> int:
    report = examination.examine(config.from_flags(vars(arguments)))
    if arguments.json:
        render.print_json({"ok": report.ok, **dataclasses.asdict(report)})
    else:
        _show(report)
    return 0 if report.ok else 1


def _show(report: examination.Report) -> None:
    console = Console(highlight=False, markup=False, width=None if sys.stdout.isatty() else 1000)
    for title, findings in (("This host", report.checks), ("Backends, strongest first", report.backends)):
        table = Table.grid(padding=(0, 2))
        for width in (4, 16, None):
            table.add_column(min_width=width, overflow="fold")
        for finding in findings:
            verdict = ("ok", "green") if finding.ok else ("FAIL", "red") if finding.required else ("no", "yellow")
            fix = Text(f"\n{finding.fix}" if finding.fix else "", "cyan")
            table.add_row(Text(*verdict), finding.name, Text(finding.detail) + fix)
        console.print(title, style="bold")
        with console.capture() as rows:
            console.print(table)
        print("\n".join(row.rstrip() for row in rows.get().splitlines()), end="\n\n")
    ready = f"Sandboxes run on {report.backend} ({report.isolation})."
    console.print(ready if report.ok else "Sandboxes cannot run here yet.", style="bold")
    for line in report.advice:
        console.print(line)


def smoke(arguments: argparse.Namespace) -> int:
    report = Call().wait(trial.run(config.from_flags(vars(arguments))))
    if arguments.json:
        render.print_json({"ok": True, **dataclasses.asdict(report)})
    else:
        print(f"ok: a sandbox ran on {report.backend} ({report.isolation})")
        for phase, seconds in report.seconds.items():
            print(f"  {phase:<8}{seconds * 1000:>9.0f} ms")
    return 0
