"""The table of requests that run in a forked helper process. The agent imports it when the first one arrives."""

from fumehood.guest import collect, entries, files, mounts, ssh_agent, sync_helper, transfer, trust, watch
from fumehood.guest.child import Task
from fumehood.guest.reporting import RequestError

_TASKS: dict[str, Task] = {
    "put": transfer.put,
    "get": transfer.get,
    "layer": transfer.layer,
    "collect": collect.collect,
    "read": files.read,
    "write": files.write,
    "stat": files.describe,
    "list": files.list_directory,
    "scan": files.scan,
    "entries": entries.describe,
    "change": entries.change,
    "home": entries.home,
    "space": entries.space,
    "top": entries.top,
    "mkdir": files.make_directory,
    "take": files.take,
    "move": files.move,
    "remove": files.remove,
    "empty": files.empty,
    "sync": files.sync,
    "mount": mounts.mount,
    "mount_volume": mounts.mount_volume,
    "mount_tmpfs": mounts.mount_tmpfs,
    "unmount": mounts.unmount,
    "watch": watch.watch,
    "ssh_agent": ssh_agent.serve,
    "trust": trust.write,
    "workspace": sync_helper.serve,
}
PRIVILEGED = ("mount", "mount_volume", "mount_tmpfs", "unmount", "layer")
# Where files are stored in memory, these requests run inside the workload's limits.
WRITERS = ("put", "write", "move", "workspace", "untar")
# These can have a temporary file when they are killed.
REPLACERS = ("put", "write", "workspace")


def find(operation: str) -> Task:
    if operation in ("tar", "untar"):
        from fumehood.guest import archives

        return archives.TASKS[operation]
    if operation not in _TASKS:
        raise RequestError(f"this agent does not know {operation!r}", "unknown_operation")
    return _TASKS[operation]
