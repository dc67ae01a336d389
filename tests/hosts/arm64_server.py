"""A server that takes this host for an arm64 one, so its sandboxes are arm64 VMs with only one level of emulation.

It runs the arm64 wheel, and everything from QEMU's arguments inwards is what an arm64 host without KVM has.
"""

import asyncio
import os
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path
from unittest import mock

import fumehood
from fumehood.images import debian, image, runtime
from fumehood.storage.store import Store
from tests import support
from tests.hosts import arm64

# It has fumehood and what `process` needs, and in `STORE` a store whose image `INNER_IMAGE` is the runtime's own disk.
IMAGE, STORE, INNER_IMAGE = "host", "/srv/store", "inner:latest"
CLANG = ("clang", "--target=aarch64-linux-gnu", "-fuse-ld=lld")

_PACKAGES = ("base-files", "python3", "dash", "coreutils", "util-linux", "bubblewrap", "squashfs-tools")
_PURE_PYTHON = ("h11", "platformdirs")


def build(directory, settings):
    """Fill the store `directory / "home"`, and return the variables that a fumehood needs to use it."""
    site, tree, store = directory / "site", directory / "tree", Store(directory / "home")
    unpack_wheel(site)
    run = arm64.native_runtime(directory, settings)

    async def run_inside(tree, command, *_):
        run(tree, command)

    with (
        arm64.arm64_packages(directory),
        mock.patch("platform.machine", return_value="aarch64"),
        mock.patch.object(debian, "run_inside", run_inside),
    ):
        built = asyncio.run(runtime.ensure(store, settings))
        inner = image.StoredImage(name="", id=built.disk_id, user="0", workdir="/", disk=built.disk, digests={})
        asyncio.run(image.tag(store, inner, INNER_IMAGE, "import"))

        asyncio.run(debian.unpack(tree, _PACKAGES, settings, lambda line: None))
        shutil.rmtree(tree / "var")
        _install(site, tree / "usr/lib/python3/dist-packages")
        run(tree, arm64.COMPILE)
        for kind in (image.KIND, runtime.KIND):
            shutil.copytree(store.home / kind, tree / STORE[1:] / kind, copy_function=os.link)
            (tree / STORE[1:] / kind).chmod(0o755)
        with support.isolated(store.home):
            fumehood.import_image(tree, IMAGE)
    (site / "sitecustomize.py").write_text('import platform\nplatform.machine = lambda: "aarch64"\n')
    return {"PYTHONPATH": str(site)}


def unpack_wheel(site):
    (tools := site.with_name("wheel")).mkdir()
    (tools / "cc").write_text(f'#!/bin/sh\nexec {" ".join(CLANG)} "$@"\n')
    (tools / "cc").chmod(0o755)
    env = os.environ | {"FUMEHOOD_WHEEL_PLATFORM": "linux-aarch64", "PATH": f"{tools}:{os.environ['PATH']}"}
    hatch = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tools]
    subprocess.run(hatch, cwd=support.CHECKOUT, env=env, check=True, capture_output=True)
    with zipfile.ZipFile(next(tools.glob("*aarch64.whl"))) as wheel:
        wheel.extractall(site)


def _install(site, target):
    for path in (site / "fumehood", *(Path(__import__(name).__file__).parent for name in _PURE_PYTHON)):
        shutil.copytree(path, target / path.name, ignore=shutil.ignore_patterns("__pycache__"))
    version = next(target.parent.parent.glob("python3.*")).name.removeprefix("python")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile", "--target", target]
    pip += ["--platform", "manylinux2014_aarch64", "--python-version", version]
    subprocess.run([*pip, f"msgspec=={metadata.version('msgspec')}"], check=True)
