"""Hosts on which fumehood and its images are already installed, for tests of what comes after."""

import subprocess
import sys

from tests import support
from tests.helpers import wheels
from tests.hosts import roots

_PACKAGES = "python3-venv bubblewrap mmdebstrap debian-archive-keyring squashfs-tools squashfs-tools-ng e2fsprogs"
_PACKAGES += " qemu-system-x86 iproute2 nftables"
_INSTALL = """
python3 -m venv /opt/fumehood
/opt/fumehood/bin/pip install --quiet --no-cache-dir "$(echo /srv/*.whl)[server]"
ln -s /opt/fumehood/bin/fumehood /usr/local/bin
mv /srv/firecracker /opt
chown -R 0:0 /opt/firecracker
chmod -R a+rX /srv/store
"""


def build(name, directory, settings):
    """Return the root of a host with the server extra in `/opt/fumehood`, and a store to copy in `/srv/store`."""
    support.build_defaults(settings)
    support.copy_images(settings.home, directory / "store")
    hatch = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", directory]
    subprocess.run(hatch, cwd=support.CHECKOUT, check=True, capture_output=True)
    files = {path.name: path for path in (*directory.glob("*.whl"), directory / "store")}
    files["firecracker"] = wheels.firecracker_directory()
    return roots.build(name, directory, settings, packages=_PACKAGES, files=files, script=_INSTALL)
