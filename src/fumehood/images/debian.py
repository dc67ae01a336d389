"""Build a Debian root file system without being root.

mmdebstrap downloads, verifies and unpacks the packages. It would need root or a range of subordinate ids to run their
scripts, so those run here instead: inside the tree, with no network, under the tree's own fakeroot.
"""

import os
import shlex
import stat
from collections.abc import Sequence
from pathlib import Path

from fumehood._util import programs
from fumehood._util.progress import Detail
from fumehood.config import HostConfig
from fumehood.images.configuration import PATH

SUITE = "trixie"

# lz4 is cheap to decompress, even in an emulated guest.
# mksquashfs's search for duplicates has had races that corrupt a block and still report success.
SQUASHFS_OPTIONS = ("-comp", "lz4", "-no-duplicates", "-no-progress", "-quiet")
VERIFY_OPTIONS = ("-no-progress", "-quiet", "-force", "-pf", os.devnull)
_NO_MANUALS = " ".join(f"--exclude=./usr/share/{name}/*" for name in ("doc", "info", "locale", "man"))
# With mmdebstrap's configuration, apt uses the same verified lists, and touches nothing outside the tree.
_DOWNLOAD = 'APT_CONFIG="${MMDEBSTRAP_APT_CONFIG:?}" apt-get -oDebug::NoLocking=1 install --download-only --yes'


async def unpack(
    tree: Path, packages: Sequence[str], host: HostConfig, detail: Detail, download: Sequence[str] = ()
) -> None:
    """Unpack `packages` and what they depend on, without their manuals and translations.

    Their archives stay in the tree's apt cache, along with those for `download`, which are not unpacked.
    """
    options = ["--verbose", "--mode=chrootless", "--variant=extract", *(f"--include={each}" for each in packages)]
    options += ["--skip=check/chrootless,cleanup/apt/cache"]  # That check is about scripts, and this variant runs none.
    if download:
        options.append(f"--extract-hook={_DOWNLOAD} {shlex.join([*packages, *download])}")
    mirror = [host.debian_mirror] if host.debian_mirror else []
    await programs.run_checked(
        [programs.require("mmdebstrap"), *options, SUITE, tree, *mirror],
        detail,
        env={"TAR_OPTIONS": f"--same-permissions --no-same-owner {_NO_MANUALS}"},
        hint="The first run downloads from Debian. Check the network (http_proxy is honoured) and the disk's "
        "free space, or set debian_mirror.",
    )


async def run_inside(tree: Path, command: Sequence[str], host: HostConfig, detail: Detail) -> None:
    if host.unsafe_no_jail and os.geteuid() == 0:
        # A container that forbids namespaces still lets its root do this.
        for name, minor in (("null", 3), ("urandom", 9)):
            if not (tree / "dev" / name).exists():
                os.mknod(tree / "dev" / name, stat.S_IFCHR | 0o666, os.makedev(1, minor))
        enter: list[str | Path] = [programs.require("chroot"), tree]
    else:
        enter = [programs.require("bwrap"), "--unshare-all", "--unshare-user", "--die-with-parent"]
        enter += ["--uid", "0", "--gid", "0", "--bind", tree, "/", "--dev", "/dev", "--chdir", "/"]
    clean = ["/usr/bin/busybox", "env"] if (tree / "usr/bin/busybox").exists() else ["/usr/bin/env"]
    await programs.run_checked([*enter, *clean, "-i", f"PATH={PATH}", "LC_ALL=C.UTF-8", *command], detail)


async def pack(source: Path, disk: Path, detail: Detail) -> None:
    """Make a read-only disk from a tar file, or from a directory whose files will all belong to root."""
    options = [*SQUASHFS_OPTIONS, "-no-xattrs"]
    mksquashfs = programs.require("mksquashfs")
    if source.is_dir():
        await programs.run_checked([mksquashfs, source, disk, "-all-root", *options], detail)
    else:
        with source.open("rb") as archive:
            await programs.run_checked([mksquashfs, "-", disk, "-tar", *options], detail, stdin=archive)
    hint = "The disk that mksquashfs made does not read back, so it was not kept. Try again."
    await programs.run_checked([programs.require("unsquashfs"), *VERIFY_OPTIONS, disk], hint=hint)
