"""Write collected files to the host. The guest chose their names, so none may lead out of the directory."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path

from fumehood.cli import render
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.model.result import Result
from fumehood.storage.store import nearest_existing


def prepare(directory: Path) -> Path:
    """Check before the run that the directory can be written."""
    existing = nearest_existing(directory)
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InvalidInput(f"cannot write collected files to {directory}", "Name another with --output-dir.")
    return directory


def save(result: Result, directory: Path) -> None:
    """Save as many files as possible, and then raise for those that failed."""
    failures = []
    # git would run commands from a collected repository's hooks and config.
    files = {name: content for name, content in result.files.items() if ".git" not in name.casefold().split("/")}
    if skipped := len(result.files) - len(files):
        render.warn(f"left out {text.format_count(skipped, 'collected file')} under .git")
    for name, content in files.items():
        try:
            directory.mkdir(parents=True, exist_ok=True)
            _save(name.lstrip("/").split("/"), content, directory)
        except OSError as error:
            failures.append(f"\n  {name!r}: {error.strerror}")
    if failures:
        failed = text.format_count(len(failures), "collected file was", "collected files were")
        raise InvalidInput(
            f"{failed} not saved in {directory}:{''.join(failures[:10])}",
            "Links there are never followed. Name an empty directory with --output-dir.",
            result=result,
        )


def _save(parts: list[str], content: bytes, directory: Path) -> None:
    with ExitStack() as opened:
        parent = os.open(directory, os.O_DIRECTORY)
        opened.callback(os.close, parent)
        for part in parts[:-1]:
            with suppress(FileExistsError):
                os.mkdir(part, dir_fd=parent)
            parent = os.open(part, os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
            opened.callback(os.close, parent)
        with suppress(FileNotFoundError):
            os.unlink(parts[-1], dir_fd=parent)  # Rather than write through a link of either kind.
        with open(os.open(parts[-1], os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=parent), "wb") as file:
            file.write(content)
