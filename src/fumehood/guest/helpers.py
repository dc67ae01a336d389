"""The requests that a helper process serves. The agent imports this only when the first arrives."""

from fumehood.guest import collect, entries, files, mounts, transfer, trust, watch
from fumehood.guest.child import Task

TASKS: dict[str, Task] = {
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
    "mkdir": files.make_directory,
    "move": files.move,
    "remove": files.remove,
    "empty": files.empty,
    "sync": files.sync,
    "mount": mounts.mount,
    "unmount": mounts.unmount,
    "watch": watch.watch,
    "trust": trust.write,
}
PRIVILEGED = ("mount", "unmount", "layer")
# Where files take memory, these run inside the workload's limits.
WRITERS = ("put", "write", "move")
