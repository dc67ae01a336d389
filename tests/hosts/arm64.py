"""Build the disk of an arm64 host. Its packages are only unpacked, since their scripts would have to be emulated."""

import asyncio
import os
import shutil
import ssl
import subprocess
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from fumehood._util import programs
from fumehood.images import debian, initramfs, kernel, runtime
from fumehood.storage.store import Store
from tests.hosts import machine, roots

_PACKAGES = """
    ?essential apt mawk netbase ca-certificates linux-image-cloud-arm64 kmod busybox-static openssh-server
    make gcc libc6-dev python3-venv bubblewrap mmdebstrap debian-archive-keyring squashfs-tools squashfs-tools-ng
    e2fsprogs qemu-system-arm
"""
COMPILE = ("python3", "-m", "compileall", "-q", "/usr/lib")
_EARLY_INIT = b"""#!/busybox sh
/busybox mount -t devtmpfs dev /dev
for module in /modules/*; do /busybox insmod "$module"; done
/busybox mount -t ext4 /dev/vda /root
/busybox mount --move /dev /root/dev
exec /busybox switch_root /root /bin/sh /init
"""


@contextmanager
def arm64_packages(directory):
    """Make mmdebstrap fetch arm64 packages, as it does on an arm64 host."""
    (wrapper := directory / "wrappers/mmdebstrap").parent.mkdir()
    options = "--architectures=arm64 --skip=check/qemu"
    wrapper.write_text(f'#!/bin/sh\nexec {programs.require("mmdebstrap")} {options} "$@"\n')
    wrapper.chmod(0o755)
    with mock.patch.dict(os.environ, PATH=f"{wrapper.parent}:{os.environ['PATH']}"):
        yield


def native_runtime(directory, settings):
    """Return a function that runs a command in this host's own runtime, with a tree at `/run/tree`.

    Its depmod and Python are the versions that an arm64 tree has, and what they write is the same on both.
    """
    disk, root = asyncio.run(runtime.ensure(Store(settings.home), settings)).disk, directory / "native"
    unsquashfs = [programs.require("unsquashfs"), "-quiet", "-no-progress", "-excludes", "-dest", root]
    subprocess.run([*unsquashfs, disk, "usr/lib/modules"], check=True)

    def run(tree, command):
        where = {"depmod": ["--basedir", "/run/tree"], "python3": ["-s", "/run/tree", "-p", "/"]}[command[0]]
        words = [f"/run/tree{word}" if word.startswith("/") else word for word in command]
        inside = [programs.require("bwrap"), "--ro-bind", root, "/", "--tmpfs", "/run", "--bind", tree, "/run/tree"]
        subprocess.run([*inside, *words, *where], env={"PATH": "/usr/sbin:/usr/bin"}, check=True)

    return run


def build(directory, settings):
    """Return the `Root` of a host with KVM, whose user has a copy of the checkout in `~/fumehood`, and no sudo."""
    run = native_runtime(directory, settings)
    with arm64_packages(directory):
        asyncio.run(debian.unpack(tree := directory / "tree", _PACKAGES.split(), settings, lambda line: None))
    (modules,) = (tree / "usr/lib/modules").iterdir()
    run(tree, ["depmod", modules.name])
    run(tree, COMPILE)
    _mark_installed(tree)
    shutil.move(tree / "boot" / f"vmlinuz-{modules.name}", directory / "kernel")
    early = {f"modules/{name}": content for name, content in kernel.load_order(modules, ["virtio_blk"]).items()}
    early |= {"init": _EARLY_INIT, "busybox": (tree / "usr/bin/busybox").read_bytes()}
    (directory / "initramfs").write_bytes(initramfs.archive(early, ("dev", "root")))

    shutil.copy(Path(__file__).with_name("arm64_init.sh"), tree / "init")
    roots.copy_checkout(tree / "home" / machine.USER / "fumehood")
    shutil.copy(machine.make_key(directory), tree / "etc/ssh/authorized_keys")
    shutil.copy(ssl.get_default_verify_paths().cafile, tree / "etc/ssl/certs/ca-certificates.crt")
    mke2fs = [programs.require("mke2fs"), "-q", "-t", "ext4", "-O", "^has_journal", "-d", tree, directory / "disk"]
    subprocess.run([*(["fakeroot"] if os.geteuid() else []), *mke2fs, "12G"], check=True, stdout=subprocess.DEVNULL)
    shutil.rmtree(tree)
    return root(directory)


def root(directory):
    qemu = (programs.require("qemu-system-aarch64"), "-machine", "virt,virtualization=on,gic-version=3")
    arguments = "console=ttyAMA0 quiet panic=-1 mitigations=off cryptomgr.notests"
    return machine.Root(directory, (*qemu, "-cpu", "neoverse-n1"), arguments)


def _mark_installed(tree):
    """Write dpkg's list of installed packages, which the Makefile reads."""
    (tree / "var/lib/dpkg").mkdir(parents=True, exist_ok=True)
    with (tree / "var/lib/dpkg/status").open("wb") as status:
        for archive in (tree / "var/cache/apt/archives").glob("*.deb"):
            status.write(subprocess.check_output(["dpkg-deb", "--field", archive]))
            status.write(b"Status: install ok installed\n\n")
            archive.unlink()
