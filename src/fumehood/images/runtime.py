"""The runtime: Debian's cloud kernel, and a read-only disk with its modules and the agent's own Python."""

import hashlib
import shutil
from dataclasses import dataclass
from pathlib import Path

from fumehood._util import platforms, progress, tasks
from fumehood.config import HostConfig
from fumehood.images import debian, dedup, kernel
from fumehood.model.errors import NotFound
from fumehood.storage.store import Entry, Record, Store, remove_tree

KIND = "runtimes"
# The name changes with the recipe. The agent's code is not part of it, so an upgrade needs no network.
NAME = f"{debian.SUITE}-1"
_PACKAGES = ("base-files", "busybox-static", "kmod", "python3-minimal", "libpython3-stdlib")
_BOOT_MODULES = ("virtio_mmio", "virtio_blk", "squashfs", "overlay", "vmw_vsock_virtio_transport", "virtio-rng")
_UNUSED = ("boot", "etc", "var", "usr/share", "usr/lib/systemd", "usr/lib/udev")


@dataclass(frozen=True)
class Runtime:
    id: str  # Identifies the disk and the kernel together.
    disk_id: str
    kernel: Path
    disk: Path
    early_files: Path  # The directory with what the initramfs holds besides the agent.
    digests: dict[str, str]


def find(store: Store) -> Entry | None:
    return store.find(KIND, NAME)


async def ensure(store: Store, host: HostConfig) -> Runtime:
    async def build(directory: Path) -> Record:
        tree = directory / "tree"
        with progress.step("Downloading Debian's kernel") as detail:
            await debian.unpack(tree, [*_PACKAGES, f"linux-image-cloud-{platforms.host().debian}"], host, detail)
        with progress.step("Building the guest's runtime") as detail:
            (modules,) = (tree / "usr/lib/modules").iterdir()
            await debian.run_inside(tree, ["depmod", modules.name], host, detail)
            await debian.run_inside(tree, ["python3", "-m", "compileall", "-q", "/usr/lib"], host, detail)
            await tasks.in_thread(_extract_boot_files, tree, modules, directory)
            await debian.pack(tree, directory / "runtime.squashfs", detail)
            digests = dedup.digests(tree)
            await tasks.in_thread(remove_tree, tree)
        return {"kernel": modules.name, "digests": digests}

    entry = await store.ensure(KIND, NAME, build)
    hint = "Give each architecture a FUMEHOOD_HOME of its own."
    platforms.require(platforms.of_record(entry.record), f"the runtime in {store.home}", hint)
    identity, vmlinux = entry.id, entry.path / "vmlinux"
    if host.kernel:
        custom = await _import_kernel(store, host.kernel)
        identity, vmlinux = identity + custom.id, custom.path / "vmlinux"
    disk, early_files = entry.path / "runtime.squashfs", entry.path / "early"
    return Runtime(identity, entry.id, vmlinux, disk, early_files, entry.record["digests"])


def _extract_boot_files(tree: Path, modules: Path, directory: Path) -> None:
    compressed = tree / "boot" / f"vmlinuz-{modules.name}"
    (directory / "vmlinux").write_bytes(kernel.extract(compressed.read_bytes(), compressed.name))
    (directory / "early/modules").mkdir(parents=True)
    shutil.copy(tree / "usr/bin/busybox", directory / "early")
    for name, content in kernel.load_order(modules, _BOOT_MODULES).items():
        (directory / "early/modules" / name).write_bytes(content)
    for path in (*_UNUSED, f"usr/lib/{platforms.host().machine}-linux-gnu/systemd"):
        remove_tree(tree / path)


async def _import_kernel(store: Store, path: Path) -> Entry:
    if not path.is_file():
        raise NotFound(f"there is no kernel at {path}", "Correct the kernel setting, or remove it to use Debian's.")

    async def build(directory: Path) -> Record:
        (directory / "vmlinux").write_bytes(await tasks.in_thread(kernel.extract, path.read_bytes(), str(path)))
        return {"source": str(path)}

    return await store.ensure("kernels", hashlib.sha256(file_identity(path).encode()).hexdigest()[:16], build)


def file_identity(path: Path) -> str:
    """Return a string that changes when the file is replaced. It is far cheaper than a hash of the file."""
    status = path.stat()
    return f"{path} {status.st_size} {status.st_mtime_ns}"
