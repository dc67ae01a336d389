"""Finding bubblewrap.

Where AppArmor restricts user namespaces, `fumehood setup` gives each user a private copy that has a profile of its own.
"""

import os
from pathlib import Path

from fumehood._util import programs


def private_copy(uid: int) -> Path:
    return Path(f"/usr/local/libexec/fumehood/bwrap-{uid}")


def find() -> str:
    private = private_copy(os.geteuid())
    return str(private) if programs.is_executable(private) else programs.require("bwrap")
