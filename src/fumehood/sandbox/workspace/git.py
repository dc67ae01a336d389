"""Runs the host's git so that it starts no other program, whatever a repository's config says."""

import os
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import IO

from fumehood.model import text
from fumehood.model.errors import BackendUnavailable, InvalidInput

# A repository's config may include a file from its working tree, which a sandbox can change.
_OVERRIDES = ("core.fsmonitor=false", f"core.hooksPath={os.devnull}", "protocol.allow=never", "gc.auto=0")
_TIMEOUT = 600
_MAX_MEMORY = 4 << 30


def is_installed() -> bool:
    return shutil.which("git") is not None


def run(
    git_dir: Path, *arguments: str | Path, stdin: IO[bytes] | None = None, env: Mapping[str, str] | None = None
) -> bytes:
    """Return git's output, or raise `InvalidInput` with its message."""
    if not (git := shutil.which("git")):
        raise BackendUnavailable("git is not installed on the host", "Install it.")
    limit = [prlimit, f"--data={_MAX_MEMORY}"] if (prlimit := shutil.which("prlimit")) else []
    command = [*limit, git, f"--git-dir={git_dir}", *(word for each in _OVERRIDES for word in ("-c", each)), *arguments]
    variables = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    variables |= {"GIT_NO_LAZY_FETCH": "1", "GIT_OPTIONAL_LOCKS": "0", "LC_ALL": "C", **(env or {})}
    try:
        done = subprocess.run(
            command,
            stdin=stdin or subprocess.DEVNULL,
            capture_output=True,
            env=variables,
            cwd=git_dir,
            timeout=_TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        raise InvalidInput(f"git took more than {_TIMEOUT} s", "Bring fewer or smaller commits.") from None
    if done.returncode:
        raise InvalidInput(f"git refused: {text.printable(done.stderr[-1000:].decode(errors='replace')).strip()}")
    return done.stdout


def ask(git_dir: Path, *arguments: str | Path) -> str | None:
    """Return git's output without its last newline, or None if git fails or is not installed."""
    try:
        return os.fsdecode(run(git_dir, *arguments)).removesuffix("\n")
    except (InvalidInput, BackendUnavailable):
        return None
