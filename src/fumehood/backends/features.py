"""What a backend can declare. But for the first three and the last two, each is the option of that name."""

from collections.abc import Iterable

# With the words that an error uses.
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
    "kernel": "a kernel of your own",
    "templates": "templates",
}
# These apply to every run, asked for or not.
DEFAULT_LIMITS = ("cpus", "memory_mib", "disk_mib", "max_processes")
LIMITS = (*DEFAULT_LIMITS, "fuel")

LINUX = frozenset({"commands", "files", "collect", "cwd", "user", "image", *DEFAULT_LIMITS})
VM = LINUX | {"i386", "kernel", "templates"}
# A module has one thread, starts no process and writes no file, so it is within any of those limits.
WASM = frozenset({"wasm", "files", "fuel", *DEFAULT_LIMITS})
# What `plugins.Job` can carry.
FOR_PLUGINS = frozenset(ALL) - {"collect", "kernel", "templates"}


def in_words(names: Iterable[str]) -> str:
    return " or ".join(words for name, words in ALL.items() if name in set(names))
