"""Checks that this host can run sandboxes. Any other host can still import fumehood and use a server."""

import platform

from fumehood.model.errors import BackendUnavailable


def check() -> None:
    if platform.system() != "Linux" or platform.machine() != "x86_64":
        raise BackendUnavailable(
            f"fumehood runs sandboxes on x86-64 Linux, and this is {platform.machine()} {platform.system()}",
            "On Windows, install it inside WSL 2. Elsewhere, use an x86-64 Linux machine or VM.",
        )
