"""Other releases of the programs that run sandboxes, for tests of an upgrade."""

import asyncio
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

from fumehood import config
from fumehood._util import programs
from fumehood.backends.gvisor import release
from fumehood.backends.qemu import relocation
from fumehood.images import debian
from tests.helpers.wheels import CACHE

_QEMU = "qemu-system-x86_64"


def installed(backend, directory):
    """Copy this host's program to `directory`, from which a test can remove it, and return the copy."""
    directory.mkdir()
    if backend == "gvisor":
        return directory / release.copy(release.find(config.load().host), directory)["program"]
    program = directory / relocation.copy(Path(programs.require(_QEMU)), directory)["program"]
    for name in ("share", "lib"):
        (directory / name).mkdir()
    # This puts them where a QEMU that is not in the store looks for them.
    if (directory / "modules").exists():
        (directory / "lib/x86_64-linux-gnu").mkdir()
        (directory / "modules").rename(directory / "lib/x86_64-linux-gnu/qemu")
    (directory / "firmware").rename(directory / "share/qemu")
    for rom in Path(programs.require(_QEMU)).parents[1].glob("share/qemu/linuxboot*"):
        shutil.copy(rom, directory / "share/qemu")
    return program


def another(backend, directory):
    """Return a program that this host's snapshots were not saved with."""
    return _another_runsc(directory) if backend == "gvisor" else _another_qemu()


def _another_runsc(directory):
    """All of Debian's suites have the same release. So this only differs in size, unless LATER_RUNSC names one."""
    if later := os.environ.get("LATER_RUNSC"):
        return Path(later)
    with open(path := installed("gvisor", directory), "ab") as file:
        file.write(b"\0")
    return path


def _another_qemu():
    """Return Debian 13's QEMU, or Debian 12's on a host that has that one, laid out to run on its own libraries."""
    has_ten = programs.version(Path(programs.require(_QEMU)), r"QEMU emulator version (\d+)", "QEMU", "") == "10"
    suite = "bookworm" if has_ten else "trixie"
    if not (directory := CACHE / f"qemu-{suite}").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as staging, mock.patch.object(debian, "SUITE", suite):
            tree = Path(staging, "tree")
            asyncio.run(debian.unpack(tree, ["qemu-system-x86"], config.load().host, lambda line: None))
            libraries = [*tree.glob("lib/x86_64-linux-gnu/*.so*"), *tree.glob("usr/lib/x86_64-linux-gnu/*.so*")]
            roms = [*tree.glob("usr/share/seabios/*"), *tree.glob("usr/share/qemu/*.bin")]
            modules = tree.glob("usr/lib/*/qemu/accel-*.so")
            for name, files in (("libraries", libraries), ("firmware", roms), ("modules", modules)):
                (tree / "usr" / name).mkdir()
                for path in (each for each in files if each.is_file() and each.resolve().is_relative_to(tree)):
                    if not (target := tree / "usr" / name / path.name).exists():
                        os.link(path.resolve(), target)
            (tree / "usr/bin/ld.so").unlink(missing_ok=True)
            os.link(tree / "usr/libraries/ld-linux-x86-64.so.2", tree / "usr/bin/ld.so")
            (tree / "usr/record.json").write_text("{}")
            (tree / "usr").rename(directory)
    return directory / "bin" / _QEMU
