"""The features that backends declare, and the docs that list them."""

import fumehood
from fumehood.backends import features, selection
from tests.support import CHECKOUT

PAGE = CHECKOUT / "docs/concepts/backends.md"
ARGUMENT_FOR = {
    "files": {"a": b""},
    "collect": ["*"],
    "cwd": "/tmp",
    "user": "1",
    "image": "@python",
    "cpus": 1,
    "memory_mib": 256,
    "disk_mib": 1024,
    "max_processes": 9,
    "fuel": 1000,
    "workspace": ".",
    "mounts": [fumehood.Mount(".", "/m")],
    "network": fumehood.Network(),
}


def test_every_feature_is_accounted_for():
    assert set(features.ALL) == {
        "commands",
        "wasm",
        "i386",
        "live",
        "snapshots",
        "pause",
        "kernel",
        "templates",
        "routed",
        *ARGUMENT_FOR,
    }


def test_the_docs_table_matches_the_declared_features():
    section = PAGE.read_text().partition("## What each backend supports")[2].partition("\n## ")[0]
    rows = [line.replace("`", "").strip("|").split("|") for line in section.splitlines() if line.startswith("|")]
    (_, *names), _, *body = ([cell.strip() for cell in row] for row in rows)
    documented = {name: {row[0].split(":")[0] for row in body if row[at] == "yes"} for at, name in enumerate(names, 1)}
    assert documented == {each.name: each.features for each in selection.BUILT_IN}
    assert [row[0].split(":")[0] for row in body] == list(features.ALL)


def test_the_docs_list_the_backends_in_the_order_that_auto_tries():
    section = PAGE.read_text().partition("## What each backend supports")[0]
    rows = [line.replace("`", "").split("|")[1:3] for line in section.splitlines() if line.startswith("| `")]
    assert [[cell.strip() for cell in row] for row in rows] == [
        [each.name, each.isolation] for each in selection.BUILT_IN
    ]
