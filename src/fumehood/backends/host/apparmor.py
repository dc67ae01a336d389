"""AppArmor's restriction of user namespaces, which Ubuntu has had since 24.04.

A program without a profile gets no capabilities in a user namespace. Ubuntu's profile for bubblewrap lets it make the
namespaces, but denies every capability to what runs in them, even to root. So `fumehood setup` installs a private copy
of bubblewrap with its own profile, and leaves the restriction on for all other programs and users.
"""

import filecmp
import os
from collections.abc import Iterable
from pathlib import Path

from fumehood._util import bubblewrap, programs

PROFILE = Path(__file__).with_name("apparmor.profile")
REMEDY = "Run `fumehood setup`, which installs a private copy of bubblewrap with an AppArmor profile of its own."

_INSTALLED = Path("/etc/apparmor.d/fumehood")
_SETTING = Path("/proc/sys/kernel/apparmor_restrict_unprivileged_userns")
_BUBBLEWRAP_PROFILE = Path("/etc/apparmor.d/bwrap-userns-restrict")


def restricts_namespaces() -> bool:
    """Return whether this kernel has the restriction on, or Ubuntu's profile for bubblewrap is installed."""
    try:
        return _SETTING.read_text().strip() == "1" or _BUBBLEWRAP_PROFILE.exists()
    except FileNotFoundError:
        return _BUBBLEWRAP_PROFILE.exists() and os.path.isdir("/sys/module/apparmor")
    except PermissionError:  # Some kernels show the setting only to root.
        return True


def is_set_up(uid: int) -> bool:
    """Return whether the profile is installed, and the user has a copy of the bubblewrap that the system has now."""
    try:
        pairs = (PROFILE, _INSTALLED), (Path(programs.require("bwrap")), bubblewrap.private_copy(uid))
        return all(filecmp.cmp(*pair, shallow=False) for pair in pairs)
    except OSError:
        return False


def setup_commands(uids: Iterable[int]) -> list[list[str]]:
    """Return the commands with which root sets these users up."""
    copies = [
        ["install", "-D", "-m", "500", "-o", str(uid), programs.require("bwrap"), str(bubblewrap.private_copy(uid))]
        for uid in uids
    ]
    profile = ["install", "-m", "644", str(PROFILE), str(_INSTALLED)]
    return [profile, ["apparmor_parser", "--replace", str(_INSTALLED)], *copies]
