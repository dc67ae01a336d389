"""The three-way merge of a synced workspace."""

import stat

import pytest

from fumehood.sandbox.workspace.baseline import Content
from fumehood.sandbox.workspace.sync.merge import DIRECTORY, merge


def tree(text):
    """`a=1 d/ d/b=2` is a file, a directory and a file in that."""
    pairs = (word.partition("=") for word in text.split())
    return {name.rstrip("/"): Content(stat.S_IFREG, 0o644, value) if value else DIRECTORY for name, _, value in pairs}


@pytest.mark.parametrize(
    ("base", "host", "guest", "wanted", "clashes", "revived"),
    [
        ("a=0 b=0", "a=1 b=0", "a=0 b=1", "a=1 b=1", "", ""),
        ("a=0 b=0", "b=0", "a=0", "", "", ""),
        ("a=0", "a=1", "a=1", "a=1", "", ""),
        ("a=0", "a=1", "a=2", "", "a", ""),
        ("a=0 b=0", "b=1", "a=1", "a=1 b=1", "", "a b"),
        ("d/ d/a=0", "", "d/ d/a=0 d/b=1", "d/ d/b=1", "", ""),
        ("d/ d/a=0", "d=1", "d/ d/a=0", "d=1", "", ""),
        ("d/ d/a=0", "d=1", "d/ d/a=1", "", "d", ""),
        ("d/ d/e/", "d/ d/e/ d/e/a=1", "d=1", "", "d", ""),
        ("d=0", "d=0", "d/ d/a=1", "d/ d/a=1", "", ""),
        ("", "d/ d/a=1", "d=1", "", "d", ""),
    ],
)
def test_what_each_path_becomes(base, host, guest, wanted, clashes, revived):
    sides = [tree(each) for each in (base, host, guest)]
    merged = merge(set().union(*sides), *(each.get for each in sides))
    assert {name: content for name, content in merged.wanted.items() if content} == tree(wanted)
    assert (merged.clashes, merged.revived) == (set(clashes.split()), set(revived.split()))
