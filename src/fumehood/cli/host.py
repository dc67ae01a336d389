"""`fumehood doctor`, `smoke` and `setup`."""

import argparse
import dataclasses
import os
import shlex
import subprocess
import sys

from rich.console import Console
from rich.table import Table
from rich.text import Text

from fumehood import backends, config, programs
from fumehood.backends import host
from fumehood.backends.firecracker import release
from fumehood.bridge import Call
from fumehood.cli import render
from fumehood.config import Settings
from fumehood.errors import BackendUnavailable, BuildFailed, InvalidInput
from fumehood.sandbox import doctor as examination
from fumehood.sandbox import smoke as trial
from fumehood.store import Store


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


def setup(arguments: argparse.Namespace) -> int:
    settings = config.from_flags(vars(arguments))
    if missing := [name for name in programs.NEEDED if not programs.find(name)]:
        _install_packages(missing, agreed=arguments.yes)
    if _wants_firecracker(settings):
        _ask(f"Download Firecracker {release.VERSION} into {settings.home}", agreed=arguments.yes)
        try:
            Call().wait(release.install(Store(settings.home), settings))
        except BuildFailed as error:
            if settings.backend == "firecracker":
                raise
            print(f"fumehood: {error}\nGoing on with QEMU.", file=sys.stderr)
    backends.choose(settings)
    if not examination.is_built(settings):
        _ask(
            f"Build the kernel and the default image from Debian (about 130 MB) in {settings.home}",
            agreed=arguments.yes,
        )
    report = Call().wait(trial.run(settings))
    print(f"Ready. Sandboxes run on {report.backend} ({report.isolation}).")
    return 0


def _install_packages(missing: list[str], *, agreed: bool) -> None:
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if programs.family() != "debian" or (sudo and not programs.find("sudo")):
        raise BackendUnavailable(f"not installed: {', '.join(missing)}", programs.install_command(missing))
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    install = [*apt, "install", "--yes", "--no-install-recommends", *programs.packages(missing)]
    _ask(f"Run `{shlex.join(install)}`", agreed=agreed)
    subprocess.run([*apt, "update"], stdout=sys.stderr, check=False)  # One broken source need not stop the rest.
    if subprocess.run(install, stdout=sys.stderr, check=False).returncode:
        raise BuildFailed("apt-get failed", "Mend what it says above, and run `fumehood setup` again.")


def _wants_firecracker(settings: Settings) -> bool:
    """Whether it could run here, and lacks only its programs."""
    if settings.backend not in ("auto", "firecracker") or settings.firecracker:
        return False
    try:
        host.check_kvm()
    except BackendUnavailable:
        return False
    try:
        release.find_jailer(settings, release.find_firecracker(settings))
    except BackendUnavailable:
        return True
    return False


def _ask(action: str, *, agreed: bool) -> None:
    print(f"{action}{'.' if agreed else '? [y/N] '}", end="\n" if agreed else "", file=sys.stderr, flush=True)
    if not agreed and (not sys.stdin or sys.stdin.readline().strip().lower() not in ("y", "yes")):
        print(file=sys.stderr)
        raise InvalidInput("setup stopped there, as that was not agreed", "Answer y, or run `fumehood setup --yes`.")
