"""Harbor needs a newer Python than Debian 12 has. As a script, this installs it in a directory with Debian 13's."""

import asyncio
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from fumehood import config
from fumehood.images import debian

_CHECKOUT = Path(__file__).resolve().parents[2]
DIRECTORY = _CHECKOUT / ".venv/harbor"
OFFLINE = {"HARBOR_TELEMETRY": "0"}  # Harbor would report each job.
_VERSION = "python3.13"


def install(lock):
    shutil.rmtree(DIRECTORY, ignore_errors=True)
    (DIRECTORY / "bin").mkdir(parents=True)
    tree, python = DIRECTORY / "debian", DIRECTORY / "bin/python"
    packages = [_VERSION, "python3-pip-whl", "libstdc++6"]
    asyncio.run(debian.unpack(tree, packages, config.load().host, lambda line: None))

    # It needs its own C library. LD_LIBRARY_PATH would give that to the host's programs that it starts, too.
    (loader,) = tree.glob("usr/lib/*-linux-gnu/ld-linux-*")
    start = shlex.join(map(str, [loader, "--library-path", loader.parent]))
    python.write_text(f'#!/bin/sh\nexec {start} --argv0 "$0" {shlex.quote(str(tree))}/usr/bin/{_VERSION} "$@"\n')
    python.chmod(0o755)
    (DIRECTORY / "pyvenv.cfg").write_text(f"home = {tree}/usr/bin\ninclude-system-site-packages = false\n")

    (pip,) = tree.glob("usr/share/python-wheels/pip-*.whl")
    options = ["-qq", "--no-compile", "--no-deps", "--require-hashes", "--only-binary=:all:"]
    subprocess.run([python, pip / "pip", "install", *options, "--requirement", lock], check=True)
    (DIRECTORY / "lib" / _VERSION / "site-packages/fumehood.pth").write_text(f"{_CHECKOUT / 'src'}\n")


if __name__ == "__main__":
    install(sys.argv[1])
