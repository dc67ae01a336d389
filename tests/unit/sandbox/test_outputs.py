"""The patterns that select files to collect."""

import pytest

from fumehood.model import globs


@pytest.mark.parametrize(
    ("pattern", "name", "expected"),
    [
        ("*.png", "a.png", True),
        ("*.png", "out/a.png", False),
        ("**/*.png", "a.png", True),
        ("**/*.png", "x/y/a.png", True),
        ("out", "out/x/a", True),
        ("out", "outer", False),
        (".", "a/b", True),
        ("/tmp/*", "/tmp/a", True),
        ("/tmp/*", "tmp/a", False),
        ("**", "/etc/passwd", False),
    ],
)
def test_collect_patterns_match_as_globs(pattern, name, expected):
    assert globs.matches(pattern, name) is expected
