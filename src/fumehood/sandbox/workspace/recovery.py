"""Bringing files back from a synced directory's history."""

import shutil
import stat
from collections.abc import Sequence
from pathlib import Path

from fumehood.sandbox.fs.safe_directory import SafeDirectory
from fumehood.sandbox.workspace.history import History, Version
from fumehood.sandbox.workspace.sync.merge import parents

# What a restore replaces goes into the history too, as if a sandbox with this id had done it.
RESTORE = "restore"


def choose(changes: Sequence[Version], *, is_by_time: bool) -> list[Version]:
    """Pick a version of each path: the person's latest, or else the last of a file that the sandbox has deleted.

    If the changes were selected `is_by_time`, pick what each path held before the first of them.
    """
    chosen: dict[str, Version] = {}
    for each in reversed(changes):
        best = chosen.get(each.path)
        if is_by_time or not best or (each.is_yours and not best.is_yours):
            chosen[each.path] = each
    found = [
        each for each in chosen.values() if each.file and (is_by_time or each.is_yours or each.action == "deleted")
    ]
    directories = {parent for each in found for parent in parents(each.path)}
    return sorted((each for each in found if each.path not in directories), key=lambda each: each.path)


def edited_since(top: Path, changes: Sequence[Version], chosen: Sequence[Version]) -> list[str]:
    """Return those of the chosen paths that now hold a file other than the one that the sandbox left."""
    left = {each.path: each.written and each.written[1] for each in changes}
    with SafeDirectory(top) as directory:
        statuses = {each.path: directory.status(each.path) for each in chosen}
    files = {name: status for name, status in statuses.items() if status and not stat.S_ISDIR(status.mode)}
    return [name for name, status in files.items() if status.mtime_ns != left[name]]


def restore(home: Path, top: Path, chosen: Sequence[Version]) -> None:
    with History(home, top, RESTORE) as history, SafeDirectory(top) as directory:

        def clear(name: str, *, wants_directory: bool) -> bool:
            """Move a path of the wrong kind into the history, and return whether one of the right kind is there."""
            if (status := directory.status(name)) and stat.S_ISDIR(status.mode) != wants_directory:
                history.note(old := history.new_path(), name, "deleted", is_yours=True)
                directory.move_out(name, old)
                return False
            return status is not None

        for each in chosen:
            assert each.file is not None
            shutil.copy2(each.file, staged := history.new_path(), follow_symlinks=False)
            for parent in reversed(list(parents(each.path))):
                if not clear(parent, wants_directory=True):
                    directory.create_directory(parent)
            if clear(each.path, wants_directory=False):
                history.note(staged, each.path, "replaced", is_yours=True)
                directory.exchange(staged, each.path)
            else:
                directory.move_in(staged, each.path)
