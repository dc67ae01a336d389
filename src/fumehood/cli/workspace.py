"""`fumehood workspace`: the history of a synced directory, and bringing things back from it."""

import argparse
import os
import time
from pathlib import Path

from fumehood import config
from fumehood.cli import render
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput, NotFound
from fumehood.sandbox.fs import trees
from fumehood.sandbox.workspace import commits, history, recovery
from fumehood.sandbox.workspace.baseline import Baseline


def _sandboxes(arguments: argparse.Namespace) -> tuple[Path, Path, list[Path]]:
    """Return the store, the synced directory and its sandboxes' histories, the latest last."""
    home, top = config.load({}, arguments.config).host.home, Path(arguments.directory).absolute()
    found = [path for path in history.sandboxes(home, top) if arguments.sandbox in (None, path.name)]
    if not found:
        which = f"the sandbox {arguments.sandbox}" if arguments.sandbox else "a sandbox"
        cause = f"{top} has not been synced with {which} in the last {history.KEPT_DAYS} days"
        raise NotFound(cause, "Run this in the directory that was the workspace, or name that with -C.")
    return home, top, found


def _latest(found: list[Path]) -> Path:
    return next((path for path in reversed(found) if path.name != recovery.RESTORE), found[-1])


def _changes(arguments: argparse.Namespace, top: Path, directories: list[Path]) -> list[history.Version]:
    since = time.time() - checks.checked("--since", checks.seconds, arguments.since) if arguments.since else 0
    names = [Path(os.path.relpath(top / path, top)).as_posix() for path in arguments.paths]
    if outside := [name for name in names if name.split("/")[0] == ".."]:
        raise InvalidInput(f"{outside[0]} is not in {top}", "Give a path inside the synced directory.")
    below = tuple("" if name == "." else f"{name}/" for name in names or ["."])
    return [each for each in history.versions(directories) if each.time >= since and f"{each.path}/".startswith(below)]


def history_(arguments: argparse.Namespace) -> None:
    _, top, found = _sandboxes(arguments)
    changes = _changes(arguments, top, found)
    rows = (
        (render.format_time(each.time, seconds=True), each.sandbox, each.action, each.path, str(each.file or ""))
        for each in changes
    )
    fields = [{**each._asdict(), "file": each.file and str(each.file)} for each in changes]
    listed = [{name: each[name] for name in ("time", "sandbox", "action", "path", "file")} for each in fields]
    render.print_listing(arguments, {"changes": listed}, ("TIME", "SANDBOX", "ACTION", "PATH", "OLD VERSION"), rows)


def restore(arguments: argparse.Namespace) -> None:
    home, top, found = _sandboxes(arguments)
    changes = _changes(arguments, top, found if arguments.since or arguments.paths else [_latest(found)])
    if not arguments.sandbox:
        changes = [each for each in changes if each.sandbox != recovery.RESTORE]
    with trees.explaining_errors(top):
        chosen = recovery.choose(changes, is_by_time=bool(arguments.since))
        edited = [] if arguments.paths else recovery.edited_since(top, changes, chosen)
        recovery.restore(home, top, chosen := [each for each in chosen if each.path not in edited])
    for name in edited:
        render.warn(f"{name!r} has changed since the sandbox wrote it, and is left as it is. Name it to restore it.")
    if arguments.paths and not chosen:
        raise NotFound("the history has no earlier version of that", "`fumehood workspace history` lists what it has.")
    restored = [each.path for each in chosen]
    summary = f"Restored {text.format_count(len(restored), 'file')}."
    render.print_result(arguments, {"restored": restored, "skipped": edited}, summary)


def fetch_commits(arguments: argparse.Namespace) -> None:
    _, top, found = _sandboxes(arguments)
    repositories = Baseline(config.load({"workspace": top}, arguments.config).options).find_repositories()
    tip = commits.fetch(_latest(found), repositories, arguments.branch, force=arguments.force, source=arguments.source)
    render.print_result(arguments, {"commit": tip}, tip)
