"""Which hosts can run sandboxes. The others can still import fumehood, and get told why not."""

import platform

from fumehood.model.errors import BackendUnavailable


def check() -> None:
    if platform.system() != "Linux" or platform.machine() != "x86_64":
        raise BackendUnavailable(
            f"fumehood runs sandboxes on x86-64 Linux, and this is {platform.machine()} {platform.system()}",
            "On Windows, install it inside WSL 2. Elsewhere, use an x86-64 Linux machine or VM.",
        )
