"""`fumehood snapshot`, `volume` and `df`."""

import argparse
import os
from collections.abc import Awaitable, Callable
from typing import TypeVar

from fumehood import config
from fumehood._util.portal import Call
from fumehood.catalog.saved_data import SavedData
from fumehood.cli import render
from fumehood.cli.connection import for_each, request, with_server
from fumehood.client.remote import Remote
from fumehood.client.transport import segment
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.storage.store import Store

T = TypeVar("T")


def _local_store(arguments: argparse.Namespace) -> Store | None:
    """Return this host's store, unless a server is named or has used it, in which case that must be asked."""
    home = config.load({}, arguments.config).host.home
    return None if os.environ.get("FUMEHOOD_URL") or (home / "server").exists() else Store(home)


def _list(arguments: argparse.Namespace, here: Callable[[SavedData], T], there: Callable[[Remote], Awaitable[T]]) -> T:
    return here(SavedData(store)) if (store := _local_store(arguments)) else with_server(arguments, there)


def _remove(arguments: argparse.Namespace, names: list[str], method: str) -> int:
    if not (store := _local_store(arguments)):
        return for_each(arguments, names, lambda server, name: getattr(server, method)(name))
    for name in names:
        Call().wait(getattr(SavedData(store), method)(name))
    return 0


def snapshot(arguments: argparse.Namespace) -> int:
    """`snapshot SANDBOX` is older than the subcommands, so a sandbox that has the name of one wins."""
    first, rest = arguments.sandbox, [*filter(None, [arguments.name]), *arguments.more]
    if first in ("ls", "rm", "create") and (len(rest) > 1 or not _is_a_sandbox(arguments, first)):
        if first == "ls" and not rest:
            found = _list(arguments, SavedData.snapshots, Remote.list_snapshots)
            rows = ((each.name, each.image, each.backend, render.format_time(each.created)) for each in found)
            render.print_listing(arguments, {"snapshots": found}, ("NAME", "IMAGE", "BACKEND", "CREATED"), rows)
            return 0
        if first == "rm" and rest:
            return _remove(arguments, rest, "remove_snapshot")
        first, *rest = rest if first == "create" and rest else [None]
    if not first or len(rest) > 1:
        raise InvalidInput("snapshot takes SANDBOX [NAME], ls, or rm NAME...", "See `fumehood snapshot --help`.")
    made = request(arguments, "POST", f"/sandboxes/{segment(first)}/snapshot", {"name": rest[0] if rest else None})
    render.print_result(arguments, made, made["name"])
    return 0


def _is_a_sandbox(arguments: argparse.Namespace, name: str) -> bool:
    return not _local_store(arguments) and any(
        each.name == name for each in with_server(arguments, Remote.list_sandboxes)
    )


def list_volumes(arguments: argparse.Namespace) -> None:
    found = _list(arguments, SavedData.volumes, Remote.list_volumes)
    render.print_listing(arguments, {"volumes": found}, ("NAME",), ([each.name] for each in found))


def remove_volumes(arguments: argparse.Namespace) -> int:
    return _remove(arguments, arguments.names, "remove_volume")


def df(arguments: argparse.Namespace) -> None:
    if os.environ.get("FUMEHOOD_URL"):
        usage = request(arguments, "GET", "/usage")
        sizes = {"stored": usage["in_use"]["stored_bytes"], "disks": usage["in_use"].get("disk_mib", 0) * text.MIB}
        most = {"stored": usage["quotas"]["stored_bytes"], "disks": (usage["quotas"].get("disk_mib") or 0) * text.MIB}
        rows = (
            (name, text.format_size(size), text.format_size(most[name]) if most[name] else "none")
            for name, size in sizes.items()
        )
        return render.print_listing(arguments, {"bytes": sizes}, ("KIND", "SIZE", "QUOTA"), rows)
    sizes = _sizes(config.load({}, arguments.config).host.home)
    lines = [(name, text.format_size(size)) for name, size in (*sizes.items(), ("total", sum(sizes.values())))]
    return render.print_listing(arguments, {"bytes": sizes}, ("KIND", "SIZE"), lines)


def _sizes(home: os.PathLike[str]) -> dict[str, int]:
    """Return the room that each directory of the store takes. A file with several names counts for the first."""
    first = ("images", "runtimes", "volumes", "snapshots")
    kinds = sorted(os.listdir(home) if os.path.isdir(home) else (), key=lambda each: ((*first, each).index(each), each))
    seen, sizes = set[int](), dict[str, int]()
    for kind in kinds:
        for parent, _, names in os.walk(os.path.join(home, kind)):
            for name in names:
                try:
                    status = os.lstat(os.path.join(parent, name))
                except OSError:  # A sandbox has just ended.
                    continue
                if status.st_blocks and status.st_ino not in seen:
                    seen.add(status.st_ino)
                    sizes[kind] = sizes.get(kind, 0) + status.st_blocks * 512
    return sizes
