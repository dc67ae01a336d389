"""The table of requests that run in a forked helper process. The agent imports it when the first one arrives."""

from fumehood.guest import collect, entries, files, mounts, ssh_agent, sync_helper, transfer, trust, watch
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
    "take": files.take,
    "move": files.move,
    "remove": files.remove,
    "empty": files.empty,
    "sync": files.sync,
    "mount": mounts.mount,
    "mount_volume": mounts.mount_volume,
    "unmount": mounts.unmount,
    "watch": watch.watch,
    "ssh_agent": ssh_agent.serve,
    "trust": trust.write,
    "workspace": sync_helper.serve,
}
PRIVILEGED = ("mount", "mount_volume", "unmount", "layer")
# Where files are stored in memory, these requests run inside the workload's limits.
WRITERS = ("put", "write", "move", "workspace")
# These can have a temporary file when they are killed.
REPLACERS = ("put", "write", "workspace")
