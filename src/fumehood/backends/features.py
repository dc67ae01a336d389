"""The features that a backend can declare. Most are named for an option."""

from collections.abc import Iterable

from fumehood._util import platforms
from fumehood.backends.host import probe

# Each has the words that an error uses for it.
ALL = {
    "commands": "commands, scripts or native programs",
    "wasm": "WebAssembly modules",
    "i386": "32-bit programs",
    "files": "input files",
    "collect": "collecting files",
    "cwd": "a working directory",
    "user": "a user",
    "image": "images",
    "cpus": "a limit on cpus",
    "memory_mib": "a limit on memory_mib",
    "disk_mib": "a limit on disk_mib",
    "max_processes": "a limit on max_processes",
    "fuel": "a limit on fuel",
    "workspace": "a workspace",
    "mounts": "mounts",
    "network": "a network",
    "routed": "routed mode",
    "live": "long-lived sandboxes or pools",
    "snapshots": "snapshots",
    "pause": "pausing",
    "kernel": "a kernel of your own",
    "templates": "templates",
}
# These apply to every run, even if the call does not set them.
DEFAULT_LIMITS = ("cpus", "memory_mib", "disk_mib", "max_processes")
LIMITS = (*DEFAULT_LIMITS, "fuel")

_NEED_THE_AGENT = ("collect", "workspace", "mounts", "network", "live", "snapshots")
# A backend that can save its memory has templates, can pause, and keeps processes in a snapshot.
SAVES_MEMORY = frozenset({"templates", "pause"})

LINUX = frozenset({"commands", "files", "cwd", "user", "image", *DEFAULT_LIMITS, *_NEED_THE_AGENT})
VM = LINUX | SAVES_MEMORY | {"kernel", "routed"} | ({"i386"} if platforms.host() == platforms.X86_64 else set())
# runsc does not restore the keys with which newer arm64 processors sign return addresses, so programs would crash.
GVISOR = LINUX if probe.authenticates_pointers() else LINUX | SAVES_MEMORY
# A module has one thread, starts no process and writes no file, so it is within any of those limits.
WASM = frozenset({"wasm", "files", "fuel", *DEFAULT_LIMITS})
# What `plugins.Job` can carry.
FOR_PLUGINS = frozenset(ALL) - SAVES_MEMORY - {"kernel", "routed", *_NEED_THE_AGENT}


def in_words(names: Iterable[str]) -> str:
    return " or ".join(words for name, words in ALL.items() if name in set(names))
