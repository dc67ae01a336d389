"""Find the files that are identical in the runtime and in an image.

The agent uses the image's copy of these files, so it shares code pages with the workload's Python. An emulated clone
then translates that code once instead of twice, which saves about a fifth of its start time.
"""

import fnmatch
import hashlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from fumehood._util import platforms
from fumehood.images.files.tree import Tree


def _candidates() -> tuple[str, ...]:
    return "usr/bin/python3.[0-9][0-9]", f"usr/lib/{platforms.host().machine}-linux-gnu/lib[cm].so.6"


def digests(tree: Path) -> dict[str, str]:
    files = (path for pattern in _candidates() for path in tree.glob(pattern) if not path.is_symlink())
    return {str(path.relative_to(tree)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def digests_in(tree: Tree) -> dict[str, str]:
    found = {}
    for pattern in map(PurePosixPath, _candidates()):
        for name, node in parent.children.items() if (parent := tree.at(pattern.parent.parts)) else ():
            if node.content and node.mode & 0o7777 in (0o644, 0o755) and fnmatch.fnmatchcase(name, pattern.name):
                found[str(pattern.parent / name)] = node.content.sha256()
    return found


def shared(runtime: Mapping[str, str], image: Mapping[str, str]) -> list[str]:
    return sorted(path for path, _ in runtime.items() & image.items())
