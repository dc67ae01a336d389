"""Convert between a tree and a read-only SquashFS disk. These functions block, so call them in a thread."""

import errno
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fumehood._util import programs, syscalls
from fumehood._util.progress import Gauge
from fumehood.images import debian
from fumehood.images.files import archives, layers, owners
from fumehood.images.files.tree import CHUNK_SIZE, Tree, directory, regular_file, walk
from fumehood.model import text
from fumehood.model.errors import BuildFailed, InvalidInput

# A sandbox mounts its own file systems over these directories.
COVERED = ("dev", "proc", "sys")
# mksquashfs fills its queues whenever the disk is slow, and by default sizes them by the host's memory.
_MEMORY = "64M"


def pack(tree: Tree, disk: Path, gauge: Gauge) -> None:
    root = tree.root
    for name in COVERED:
        existing = root.children.get(name)
        root.children[name] = existing if existing and existing.is_directory else directory()
        root.children[name].children.clear()
    if "etc" in root.children and not root.children["etc"].is_directory:
        raise InvalidInput("the image's /etc is not a directory", "Make it a directory, or remove it.")
    root.children.setdefault("etc", directory())
    if listing := owners.encode(root):
        tree.put(owners.LIST, regular_file(listing))
    entries = list(walk(root))[1:]
    gauge.expect(sum(node.size for node in {node for _, node in entries}))
    options = ["-root-mode", "755", "-root-uid", "0", "-root-gid", "0"]  # As in Docker, whatever a layer says.
    options += ["-mem", _MEMORY, "-exit-on-error", *debian.SQUASHFS_OPTIONS]
    with (
        _run_tool("mksquashfs", "-", disk, "-tar", *options, stdin=subprocess.PIPE) as process,
        suppress(BrokenPipeError),
    ):
        for chunk in gauge.counting(archives.chunks(entries)):
            process.stdin.write(chunk)
        process.stdin.flush()
    with _run_tool("unsquashfs", *debian.VERIFY_OPTIONS, "-da", "32", "-fr", "32", disk):
        pass


def add(tree: Tree, disk: Path, spool: Path, gauge: Gauge) -> None:
    with as_tar(disk) as stream:
        chunks = gauge.counting(iter(lambda: stream.read(CHUNK_SIZE), b""))
        layers.add(tree, chunks, spool, f"the disk {disk}", whiteouts=False)
    if devices := tree.at(owners.LIST[:1]):
        devices.children.clear()


def read_file(disk: Path, name: str) -> bytes:
    with _run_tool("unsquashfs", "-cat", disk, name, stdout=subprocess.PIPE) as process:
        return bytes(process.stdout.read())


@contextmanager
def as_tar(disk: Path) -> Iterator[Any]:
    with _run_tool("sqfs2tar", "--root-becomes", ".", disk, stdout=subprocess.PIPE) as process:
        yield process.stdout
        process.stdout.read()


@contextmanager
def _run_tool(program: str, *arguments: str | Path, **streams: Any) -> Iterator[Any]:
    command = [programs.require("setpriv"), "--pdeathsig=KILL", "--", programs.require(program), *arguments]
    with open(syscalls.memfd_create("log"), "w+b") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, **streams}
        # An empty environment keeps SOURCE_DATE_EPOCH from changing file times.
        process = subprocess.Popen(command, env={}, start_new_session=True, **streams)
        try:
            yield process
        except BaseException:
            process.kill()
            raise
        finally:
            for stream in filter(None, (process.stdin, process.stdout)):
                with suppress(BrokenPipeError):
                    stream.close()
            process.wait()
        if process.returncode:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 1000))
            output = log.read().decode(errors="replace").strip()
            if "No space left" in output or "out of space" in output:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            raise BuildFailed(f"{program} failed: {text.printable(output)}", "Check that the disk has room.")
