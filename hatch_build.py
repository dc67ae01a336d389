"""The build hook. It compiles each C file of the guest into a shared object beside it.

A guest has its host's architecture, so x86-64 and arm64 Linux each have a wheel. Any other platform can only be a
client, and its wheel has no shared objects. `FUMEHOOD_WHEEL_PLATFORM` is `linux-x86_64`, `linux-aarch64` or `any`, and
builds that wheel on any host.

`python hatch_build.py` compiles them in a checkout, and `python hatch_build.py --requires` prints what that needs.
"""

import functools
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_GUEST = "src/fumehood/guest"
# They are loaded into images with any C library, so they link against none.
_FLAGS = ("-O2", "-shared", "-fPIC", "-nostdlib", "-ffreestanding", "-fno-stack-protector", "-Wall", "-Wextra", "-s")
_MACHINES = {"linux-x86_64": "x86_64", "linux-aarch64": "aarch64", "any": None}
if (_ASKED := os.environ.get("FUMEHOOD_WHEEL_PLATFORM")) and _ASKED not in _MACHINES:
    sys.exit(f"FUMEHOOD_WHEEL_PLATFORM must be one of {', '.join(_MACHINES)}")
_MACHINE = _MACHINES.get(_ASKED or sysconfig.get_platform())
if _MACHINE == "aarch64":  # Its kernels have pages of 4, 16 or 64 KiB.
    _FLAGS += ("-Wl,-z,max-page-size=65536",)
_ZIG = (sys.executable, "-m", "ziglang", "cc", "-target", f"{_MACHINE}-linux-none")
_TRIAL = f"""
#include <stddef.h>
#include <stdint.h>
#if !defined __{_MACHINE}__ || !defined __linux__ || !defined __LP64__
#error
#endif
""".encode()


class GuestHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return requirements()

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources = Path(self.root, _GUEST)
        # A wheel may be for another architecture, so it must leave the checkout's own shared objects alone.
        self._output = tempfile.TemporaryDirectory()
        if version == "editable":
            compile_all(sources, sources)
        elif built := compile_all(sources, Path(self._output.name)):
            build_data["force_include"] |= {str(path): f"fumehood/guest/{path.name}" for path in built}
            build_data["tag"] = f"py3-none-manylinux_2_17_{_MACHINE}.musllinux_1_1_{_MACHINE}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._output.cleanup()


def requirements() -> list[str]:
    """Ask for Zig only where the host's compiler will not do, since it is a large download."""
    return [] if not _MACHINE or _host_compiler_works() else ["ziglang>=0.13"]


def compile_all(sources: Path, directory: Path) -> list[Path]:
    if not _MACHINE:
        return []
    compiler = ("cc",) if _host_compiler_works() else _ZIG
    built = []
    for source in sorted(sources.glob("*.c")):
        target = directory / f"{source.stem}.so"
        # The file is replaced in one step, since a running fumehood may be reading it.
        with tempfile.TemporaryDirectory(dir=directory) as scratch:
            env = os.environ | dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), scratch)
            output = Path(scratch, target.name)
            subprocess.run([*compiler, *_FLAGS, "-o", output, source], env=env, check=True)
            built.append(output.replace(target))
    return built


@functools.cache
def _host_compiler_works() -> bool:
    """Return whether `cc` can compile and link for the guest."""
    if sys.platform != "linux":  # On macOS, running it may open a dialog that offers to install it.
        return False
    with tempfile.TemporaryDirectory() as scratch:
        command = ["cc", *_FLAGS, "-o", f"{scratch}/trial.so", "-x", "c", "-"]
        try:
            return subprocess.run(command, input=_TRIAL, capture_output=True).returncode == 0
        except OSError:
            return False


if __name__ == "__main__":
    if sys.argv[1:] == ["--requires"]:
        sys.stdout.write(" ".join(requirements()))
    else:
        compile_all(guest := Path(__file__).resolve().parent / _GUEST, guest)
