"""Build a Debian root file system without being root.

mmdebstrap downloads, verifies and unpacks the packages. It would need root or a range of subordinate ids to run their
scripts, so those run here instead: inside the tree, with no network, under the tree's own fakeroot.
"""

import os
import shlex
import stat
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fumehood._util import bubblewrap, programs
from fumehood._util.progress import Detail
from fumehood.config import HostConfig
from fumehood.images.configuration import PATH
from fumehood.model.errors import BackendUnavailable

SUITE = "trixie"
_KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")
_HOST_KEYRINGS = Path("/etc/apt/trusted.gpg.d")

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
    mmdebstrap = programs.require("mmdebstrap")
    with _trusted_keyrings() as keyrings:
        await programs.run_checked(
            [mmdebstrap, *options, f"--keyring={keyrings}", SUITE, tree, *mirror],
            detail,
            env={"TAR_OPTIONS": f"--same-permissions --no-same-owner {_NO_MANUALS}"},
            hint="The first run downloads from Debian. Check the network (http_proxy is honoured) and the disk's "
            "free space, or set debian_mirror.",
        )


@contextmanager
def _trusted_keyrings() -> Iterator[str]:
    """Yield a directory with Debian's keys, and those that the host's apt trusts, which a private mirror may need.

    On another distribution, mmdebstrap finds Debian's keys by itself only if gpg is installed.
    """
    if not _KEYRING.exists():
        raise BackendUnavailable(f"Debian's keys are not in {_KEYRING}", programs.install_hint(["mmdebstrap"]))
    with tempfile.TemporaryDirectory(prefix="fumehood-keys-") as directory:
        os.chmod(directory, 0o755)  # Root's apt verifies as another user.
        for name, path in ({path.name: path for path in _HOST_KEYRINGS.glob("*")} | {_KEYRING.name: _KEYRING}).items():
            os.symlink(path, os.path.join(directory, name))
        yield directory


def is_installed(program: str) -> bool:
    """Return whether a host's program is usable. Outside Debian, mmdebstrap's package does not bring Debian's keys."""
    return bool(programs.find(program)) and (program != "mmdebstrap" or _KEYRING.exists())


async def run_inside(
    tree: Path, command: Sequence[str], host: HostConfig, detail: Detail, *, proc: bool = False
) -> None:
    if host.unsafe_no_jail and os.geteuid() == 0:
        # A container that forbids namespaces still lets its root do this.
        for name, minor in (("null", 3), ("urandom", 9)):
            if not (tree / "dev" / name).exists():
                os.mknod(tree / "dev" / name, stat.S_IFCHR | 0o666, os.makedev(1, minor))
        enter: list[str | Path] = [programs.require("chroot"), tree]
    else:
        enter = [bubblewrap.find(), "--unshare-all", "--unshare-user", "--die-with-parent"]
        enter += ["--uid", "0", "--gid", "0", "--bind", tree, "/", "--dev", "/dev", "--chdir", "/"]
        enter += ["--proc", "/proc"] if proc else []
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
