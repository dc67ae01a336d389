"""A copy of QEMU that still runs once the host's packages have been upgraded. It has its own libraries and firmware."""

import re
import shutil
import subprocess
from pathlib import Path

from fumehood._util import programs
from fumehood.storage.store import RECORD, Record

_LOADER, _LIBRARIES, _FIRMWARE = "ld.so", "libraries", "firmware"
_ROMS = ("bios-microvm.bin", "qboot.rom", "kvmvapic.bin")
_DATA = ("share/qemu", "share/seabios")


def copy(program: Path, directory: Path) -> Record:
    prefix = program.parent.parent
    # QEMU finds its modules relative to itself, so these keep their places.
    modules = [each for place in ("lib*/qemu", "lib/*/qemu") for each in prefix.glob(f"{place}/accel-tcg-*.so")]
    files = {f"bin/{program.name}": program} | {str(each.relative_to(prefix)): each for each in modules}
    listing = subprocess.run(
        [programs.require("ldd"), program, *modules], stdin=subprocess.DEVNULL, capture_output=True, text=True, env={}
    )
    for name, path in re.findall(r"(?m)^\t(?:(\S+) => )?(/.*) \(0x", listing.stdout):
        files[f"{_LIBRARIES}/{name}" if name and "/" not in name else _LOADER] = Path(path)
    for place in reversed(_DATA):
        files |= {f"{_FIRMWARE}/{name}": path for name in _ROMS if (path := prefix / place / name).is_file()}
    for name, source in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, directory / name)
    return {"program": f"bin/{program.name}"}


def command(program: Path) -> tuple[list[str], list[Path]]:
    """Return the start of a command that runs a QEMU, copied or not, and the directories that it must see."""
    prefix = program.parent.parent
    if not (prefix / RECORD).exists():
        return [str(program)], [path for place in _DATA if (path := prefix / place).exists()]
    loader = [str(prefix / _LOADER), "--inhibit-cache", "--library-path", str(prefix / _LIBRARIES)]
    is_dynamic = (prefix / _LOADER).exists()
    return [*(loader if is_dynamic else ()), str(program), "-L", str(prefix / _FIRMWARE)], [prefix]
