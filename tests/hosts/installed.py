"""Hosts on which fumehood and its images are already installed, for tests of what comes after."""

import subprocess
import sys

from tests import support
from tests.helpers import wheels
from tests.hosts import roots

_PACKAGES = "python3-venv bubblewrap mmdebstrap debian-archive-keyring squashfs-tools squashfs-tools-ng e2fsprogs"
_PACKAGES += " qemu-system-x86 nftables"
_INSTALL = """
python3 -m venv /opt/fumehood
/opt/fumehood/bin/pip install --quiet --no-cache-dir "$(echo /srv/*.whl)[server]"
ln -s /opt/fumehood/bin/fumehood /usr/local/bin
mv /srv/firecracker /opt
chown -R 0:0 /opt/firecracker
chmod -R a+rX /srv/store
useradd --system --create-home --home-dir /var/lib/fumehood --shell /bin/sh fumehood
for each in dev:/home/dev/.local/share/fumehood root:/root/.local/share/fumehood fumehood:/var/lib/fumehood; do
    runuser -u "${each%:*}" -- sh -ec 'mkdir -p "$0"; cp -r /srv/store/. "$0"' "${each#*:}"
    runuser -u "${each%:*}" -- /opt/fumehood/bin/python - "${each#*:}" </srv/unpack.py
done
"""
# This takes seconds as the disk is built, and minutes under emulation.
_UNPACK = """
import asyncio, os, pathlib, sys
from fumehood import config
from fumehood.backends import container
from fumehood.images import image, runtime, trees
from fumehood.storage.store import Store
store = Store(pathlib.Path(sys.argv[1]))
host = config.load().host
for each in (asyncio.run(runtime.ensure(store, host)), asyncio.run(image.ensure(store, image.DEFAULT, host))):
    asyncio.run(trees.unpacked(store, each.disk, each.disk_id, container.ids()))
"""


def build(name, directory, settings):
    """Return the root of a host with the server extra in `/opt/fumehood`, and images for dev, root and fumehood."""
    support.build_defaults(settings)
    support.copy_images(settings.home, directory / "store")
    hatch = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", directory]
    subprocess.run(hatch, cwd=support.CHECKOUT, check=True, capture_output=True)
    (directory / "unpack.py").write_text(_UNPACK)
    files = {path.name: path for path in (*directory.glob("*.whl"), directory / "store", directory / "unpack.py")}
    files["firecracker"] = wheels.firecracker_directory()
    return roots.build(name, directory, settings, packages=_PACKAGES, files=files, script=_INSTALL)


def set_up(host, user):
    """Run `fumehood setup` for the backend that needs no template."""
    host.run(f"sudo -iu {user} FUMEHOOD_BACKEND=process fumehood setup --yes")
