"""Build the disk of an x86-64 host that runs systemd. Packages are installed natively, which emulation would slow."""

import asyncio
import os
import shlex
import shutil
import ssl
import subprocess
from pathlib import Path

from fumehood._util import programs
from fumehood.images import debian
from tests.hosts import machine
from tests.support import CHECKOUT

UBUNTU = {"ubuntu-24.04": "noble", "ubuntu-26.04": "resolute"}
_EVERYWHERE = "apparmor ca-certificates curl dbus-user-session kmod make openssh-server sudo systemd-sysv udev"
_PREPARE = Path(__file__).with_name("prepare.sh")
_MAKE_DISK = """
mkdir tree && tar --extract --numeric-owner --same-permissions --directory tree
install -m 644 tree/boot/vmlinuz-* kernel
for file in tree/boot/initrd.img-*; do test ! -e "$file" || install -m 644 "$file" initramfs; done
"$0" -q -t ext4 -O ^has_journal -d tree disk 24G >/dev/null
rm -rf tree
"""


def copy_checkout(target):
    """Copy the files that a clone would have, with the changes that are not committed yet."""
    listing = ["git", "-C", CHECKOUT, "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in os.fsdecode(subprocess.check_output(listing)).split("\0")[:-1]:
        if (CHECKOUT / name).exists():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(CHECKOUT / name, target / name)


def build(name, directory, settings, *, packages="", files=None, script=""):
    """Build the host `name`, which is `debian` or a key of `UBUNTU`, and return its `Root`.

    Its user has a copy of the checkout in `~/fumehood`, and may use sudo. `files` maps names in `/srv` to the files or
    directories to copy there, and then `script` runs inside the root.
    """
    srv = directory / "srv"
    copy_checkout(srv / "fumehood")
    shutil.copy(machine.make_key(directory), srv / "authorized_keys")
    shutil.copy(ssl.get_default_verify_paths().cafile, srv / "ca.crt")  # In case a proxy serves the packages.
    for target, source in (files or {}).items():
        (srv / target).parent.mkdir(parents=True, exist_ok=True)
        subprocess.run(["cp", "-a", source, srv / target], check=True)
    (srv / "prepare.sh").write_text(f"{_PREPARE.read_text()}\n{script}\n")

    if name in UBUNTU:
        asyncio.run(debian.unpack(directory / "keys", ["ubuntu-keyring"], settings, lambda line: None))
        (directory / "trusted").mkdir()
        shutil.copy(directory / "keys/usr/share/keyrings/ubuntu-archive-keyring.gpg", directory / "trusted")
        options = [f"--keyring={directory / 'trusted'}", "--components=main,universe", UBUNTU[name]]
        packages += " linux-image-virtual"
    else:
        options = [debian.SUITE]
        packages += " linux-image-cloud-amd64"
    command = ["mmdebstrap", "--variant=apt", "--format=tar", f"--include={_EVERYWHERE} {packages}"]
    command += ["--dpkgopt=force-unsafe-io", "--dpkgopt=path-exclude=/usr/share/doc/*"]
    command += [f"--customize-hook=sync-in {shlex.quote(str(srv))} /srv"]
    command += ['--customize-hook=chroot "$1" sh -e /srv/prepare.sh', *options]
    make_disk = [*(["fakeroot"] if os.geteuid() else []), "sh", "-ec", _MAKE_DISK, programs.require("mke2fs")]
    with (
        (directory / "build.log").open("w+", errors="replace") as log,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log) as builder,
    ):
        packed = subprocess.run(make_disk, stdin=builder.stdout, stderr=log, cwd=directory)
        builder.stdout.close()
        assert builder.wait() == packed.returncode == 0, (directory / "build.log").read_text(errors="replace")[-4000:]
    shutil.rmtree(srv)
    return machine.x86_64(directory)
