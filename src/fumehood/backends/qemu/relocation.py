"""A copy of QEMU that still runs once the host's packages have been upgraded. It has its own libraries and firmware."""

import platform
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from fumehood._util import programs
from fumehood.storage.store import RECORD, Record

_LOADER, _LIBRARIES, _MODULES, _FIRMWARE = "bin/ld.so", "libraries", "modules", "firmware"
_ROMS = ("bios-microvm.bin", "qboot.rom", "kvmvapic.bin")  # A copy only restores, so it needs none that loads a kernel.
_DATA = ("share/qemu", "share/seabios")


class Invocation(NamedTuple):
    """How to run a QEMU. `prefix` goes before the jail's command, and the jail must show `shared`."""

    prefix: list[str]
    executable: Path
    arguments: list[str]
    shared: list[Path]


def _module_directories(prefix: Path) -> list[Path]:
    places = ("lib/qemu", "lib64/qemu", f"lib/{platform.machine()}-linux-gnu/qemu")
    return [path for place in places if (path := prefix / place).is_dir()]


def copy(program: Path, directory: Path) -> Record:
    prefix = program.parent.parent
    modules = [each for place in _module_directories(prefix) for each in place.glob("accel-tcg-*.so")]
    files = {f"bin/{program.name}": program} | {f"{_MODULES}/{each.name}": each for each in modules}
    if ldd := programs.find("ldd"):
        listing = subprocess.run(
            [ldd, program, *modules], stdin=subprocess.DEVNULL, capture_output=True, text=True, env={}
        )
        for name, path in re.findall(r"(?m)^\t(?:(\S+) => )?(/.*) \(0x", listing.stdout):
            files[f"{_LIBRARIES}/{name}" if name and "/" not in name else _LOADER] = Path(path)
    for place in reversed(_DATA):
        files |= {f"{_FIRMWARE}/{name}": path for name in _ROMS if (path := prefix / place / name).is_file()}
    for name, source in files.items():
        (directory / name).parent.mkdir(exist_ok=True)
        shutil.copy(source, directory / name)
    return {"program": f"bin/{program.name}"}


def invocation(program: Path) -> Invocation:
    top = program.parent.parent
    if not (top / RECORD).exists():  # It is not a copy in the store.
        modules = [] if top == Path("/usr") else _module_directories(top)  # The jail has the system's own.
        return Invocation([], program, [], [*modules, *(path for place in _DATA if (path := top / place).exists())])
    prefix, arguments = ["/usr/bin/env", f"QEMU_MODULE_DIR={top / _MODULES}"], ["-L", str(top / _FIRMWARE)]
    if not (top / _LOADER).exists():
        return Invocation(prefix, program, arguments, [top])
    return Invocation(prefix, top / _LOADER, ["--library-path", str(top / _LIBRARIES), str(program), *arguments], [top])
