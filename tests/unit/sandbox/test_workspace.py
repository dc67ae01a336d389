"""Recognizing `.git`, and writing patches."""

import io
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings, strategies

from fumehood.sandbox.fs import trees
from fumehood.sandbox.workspace import patches


@pytest.mark.parametrize("name", [".git", "a/.GIT/b", ".git. ", "GIT~1/x", ".g\u200cit", "a\\.git", ".git::$DATA"])
def test_every_spelling_of_dot_git_is_recognized(name):
    assert trees.is_git(name)
    assert not trees.is_git(name.replace("it", "itignore").replace("IT", "ITignore"))


@given(*[strategies.lists(strategies.sampled_from(["a\n", "b\n", "@@ -1\n", "c"]), max_size=30).map("".join)] * 4)
@settings(max_examples=60)
@pytest.mark.parametrize("pairs", [0, 10_000], ids=["as for a large file", "as for a small one"])
def test_git_accepts_the_patch(pairs, head, old, new, tail):
    before, after = (f"{head}{middle}{tail}".encode() for middle in (old, new))
    with mock.patch.object(patches, "_MAX_PAIRS", pairs):
        patch = patches.unified_diff(
            ["f"], *({"f": patches.Blob(0o644, io.BytesIO(each))}.get for each in (before, after))
        )
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "f").write_bytes(before)
        subprocess.run(["git", "apply", "--allow-empty"], input=patch.encode(), cwd=directory, check=True)
        assert Path(directory, "f").read_bytes() == after
