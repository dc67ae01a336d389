"""The build hook. It compiles each C file of the guest into a shared object beside it.

They run only in the guest, so they are for x86-64 Linux on every host, and the wheel stays the same for all platforms.
`python hatch_build.py` compiles them in a checkout, and `python hatch_build.py --requires` prints what that needs.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_GUEST = "src/fumehood/guest"
# They are loaded into images with any C library, so they link against none.
_FLAGS = ("-O2", "-shared", "-fPIC", "-nostdlib", "-ffreestanding", "-fno-stack-protector", "-Wall", "-Wextra", "-s")
_ZIG = (sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-linux-none")
_TRIAL = b"""
#include <stddef.h>
#include <stdint.h>
#if !defined __x86_64__ || !defined __linux__ || !defined __LP64__
#error
#endif
"""


class GuestHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return requirements()

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # Files that git ignores are packed only if they are named as artifacts.
        build_data["artifacts"] += [f"/{_GUEST}/{path.name}" for path in compile_all(Path(self.root))]


def requirements() -> list[str]:
    """Ask for Zig only where the host's compiler will not do, since it is a large download."""
    return [] if _host_compiler_works() else ["ziglang>=0.13"]


def compile_all(root: Path) -> list[Path]:
    compiler = ("cc",) if _host_compiler_works() else _ZIG
    built = []
    for source in sorted((root / _GUEST).glob("*.c")):
        target = source.with_suffix(".so")
        # The file is replaced in one step, since a running fumehood may be reading it.
        with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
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
        compile_all(Path(__file__).resolve().parent)
