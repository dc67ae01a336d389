"""The three-way merge of a synced workspace: what each path should hold. It does no I/O."""

import stat
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fumehood.sandbox.workspace.baseline import Content

Lookup = Callable[[str], Content | None]

DIRECTORY = Content(stat.S_IFDIR)


class Merge(NamedTuple):
    wanted: dict[str, Content | None]
    clashes: set[str]  # The sandbox's version of these must be moved out of the way first.
    revived: set[str]  # One side deleted these, and the other changed them.


def parents(name: str) -> Iterator[str]:
    """Yield the directories above a name, from the nearest."""
    while name := name.rpartition("/")[0]:
        yield name


def merge(names: Iterable[str], base: Lookup, host: Lookup, guest: Lookup) -> Merge:
    """A change wins over no change and over a deletion. If both sides changed a path, it is a clash."""
    found = Merge({}, set(), set())
    for name in names:
        before, here, there = base(name), host(name), guest(name)
        if there in (before, here):
            found.wanted[name] = here
        elif here == before:
            found.wanted[name] = there
        elif here and there:
            found.clashes.add(name)
        else:
            found.wanted[name] = here or there
            found.revived.add(name)
    for name in [name for name, content in found.wanted.items() if content]:
        for parent in parents(name):
            sides = {host(parent), guest(parent)}
            if sides - {None, DIRECTORY}:
                if found.wanted.get(parent) != DIRECTORY:
                    found.clashes.add(parent)
            elif None in sides:
                found.wanted[parent] = DIRECTORY
    if found.clashes:
        for name in [name for name in found.wanted if not found.clashes.isdisjoint((name, *parents(name)))]:
            del found.wanted[name]
            found.revived.discard(name)
        found.clashes.difference_update([name for name in found.clashes if not found.clashes.isdisjoint(parents(name))])
    return found
