"""The facts about a host that a bug report needs.

People paste these in public. So a setting's value is shown only if its type cannot hold a secret or a private name, and
no other variable of the environment is read.
"""

import os
import platform
import subprocess
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from fumehood._util import programs
from fumehood.backends import selection
from fumehood.backends.host import apparmor, probe
from fumehood.config import Config
from fumehood.model.version import __version__

_PROGRAMS = ("bwrap", "mmdebstrap", "mksquashfs", "mke2fs", "systemctl")
_VERSION_FLAGS = {"mksquashfs": "-version", "mke2fs": "-V"}
_PACKAGES = ("msgspec", "httpx", "uvicorn", "starlette", "sqlalchemy", "wasmtime", "mcp", "inspect-ai", "ray")


def facts(config: Config) -> dict[str, str]:
    found = {
        "fumehood": __version__,
        "python": f"{platform.python_implementation()} {platform.python_version()}",
        "system": _distribution(),
        "kernel": f"{platform.release()} on {platform.machine()}",
    }
    if sys.platform == "linux":
        found |= _linux()
    return found | {"packages": ", ".join(_packages()), "settings": ", ".join(_settings(config)) or "none"}


def without_home(text: str) -> str:
    """Replace the user's home directory, whose name is usually theirs."""
    home = os.path.expanduser("~").rstrip("/")
    return text.replace(f"{home}/", "~/") if home else text


def _distribution() -> str:
    with suppress(OSError):
        return platform.freedesktop_os_release()["PRETTY_NAME"]
    return platform.system()


def _linux() -> dict[str, str]:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    surroundings = {
        "root": os.geteuid() == 0,
        "a container": probe.in_container(),
        "WSL": probe.in_wsl(),
        "AppArmor restricts user namespaces": apparmor.restricts_namespaces(),
        "SELinux": Path("/sys/fs/selinux/enforce").exists(),
    }
    return {
        "processor": f"{os.cpu_count()} of {probe.cpu().get('model name', 'an unnamed model')}",
        "memory": f"{memory >> 20} MiB, in pages of {os.sysconf('SC_PAGE_SIZE') >> 10} KiB",
        "environment": ", ".join(name for name, applies in surroundings.items() if applies) or "an ordinary user",
        **{name: _version(name) for name in _PROGRAMS},
    }


def _version(name: str) -> str:
    if not (path := programs.find(name)):
        return "not installed"
    try:
        command = [path, _VERSION_FLAGS.get(name, "--version")]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"does not run: {error}"
    return (done.stdout or done.stderr).decode(errors="replace").partition("\n")[0]


def _packages() -> list[str]:
    found = []
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{name} {metadata.version(name)}")
    return found


def _settings(config: Config) -> list[str]:
    values = vars(config.host) | vars(config.server) | vars(config.options)
    public = {"auto", *(each.name for each in selection.BUILT_IN)}

    def show(name: str) -> str:
        value = values.get(name)
        if name == "isolation":
            return f"{name}={' '.join(config.options.isolation)}"
        is_public = isinstance(value, int | float) or (name == "backend" and value in public)
        return f"{name}={value}" if is_public else f"{name} (not shown)"

    return [show(name) for name in sorted(config.explicit)]
