"""Rewrites an error's advice for the command line, where the library's names mean nothing."""

_COMMANDS = {
    "resume(cold=True) or ": "",
    "Call resume() first.": "Run `fumehood resume` first.",
    "list_volumes()": "`fumehood volume ls`",
    "list_snapshots()": "`fumehood snapshot ls`",
    "with import_image": "with `fumehood image import --remote`",
    "cold=True": "--cold",
    "on_expiry='pause'": "--on-expiry pause",
    'backend="process"': "--backend process",
    'Network(mode="routed")': "--network routed",
    "use forward()": "use `fumehood port`",
    "a Volume, or a workspace and its apply()": "--volume, or --workspace with --sync or --write-back",
    "a workspace, files.upload() or a Volume": "--workspace, --file or --volume",
    " save_volumes() saves it at any time.": "",
    "Call workspace.sync() first, and look at what it lists as failed.": "Remove the cause before you leave.",
    ", or call sync(max_files=...)": "",
    "Name less, or raise max_bytes.": "Name less.",
    "Name less, or raise max_files.": "Name less.",
    " or Registry(secrets=...)": "",
    "Use connect().Registry(), or set": "Set",
    "use fumehood.Registry()": "add --local",
}


def for_command(hint: str) -> str:
    for python, command in _COMMANDS.items():
        hint = hint.replace(python, command)
    return hint
