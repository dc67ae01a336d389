"""Directories and git repositories to use as workspaces."""

import os
import subprocess

AUTHOR = {f"GIT_{who}_{what}": "test@example.com" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}


def make(top, **files):
    for name, content in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(content)
    return top


def contents(top):
    """Return the text of each file below `top`, apart from git's own."""
    paths = (path for path in top.rglob("*") if path.is_file() and not path.is_symlink())
    return {str(path.relative_to(top)): path.read_text() for path in paths if ".git" not in path.parts}


def sh(directory, script, **options):
    env = os.environ | AUTHOR | {"GIT_CONFIG_GLOBAL": os.devnull}
    done = subprocess.run(["sh", "-ec", script], cwd=directory, env=env, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def repository(top, **files):
    sh(make(top, **files), "git init -q -b main; git add -Af; git commit -qm first")
    return top
