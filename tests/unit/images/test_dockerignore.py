"""The patterns of `.dockerignore`."""

import pytest

from fumehood.images.plans.context import Ignore


@pytest.mark.parametrize(
    ("patterns", "left_out", "kept"),
    [
        ("*.md", ["a.md"], ["d/a.md"]),
        ("*/temp*", ["a/temp", "a/temporary/b"], ["temp", "a/b/temp"]),
        ("**/*.go", ["a.go", "a/b/c.go"], ["a.gone"]),
        ("*.md\n!README*.md\nREADME-secret.md", ["a.md", "README-secret.md"], ["README.md"]),
        ("./a/../b/\n  c  \n#d", ["b", "b/e", "c"], ["a", "#d"]),
        ("[a-c]?\n\\*", ["b1", "*"], ["d1", "b"]),
    ],
)
def test_dockerignore(patterns, left_out, kept, tmp_path):
    (tmp_path / "ignore").write_text(patterns)
    assert [path for path in left_out + kept if Ignore(tmp_path / "ignore").choose(path)[0]] == kept
