"""What Firecracker and QEMU have in common: a VM's files, its kernel's command line, and how it is saved."""

import os
from abc import abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from pathlib import Path

from fumehood._util import platforms, tasks
from fumehood.backends.base import IMAGE, RUNTIME, Machine, Spec
from fumehood.backends.context import Context
from fumehood.backends.host import jail
from fumehood.backends.host.resources import HostResources
from fumehood.images import initramfs, mounts, scratch
from fumehood.model.errors import SandboxGone
from fumehood.network import interface

# Paths are relative to the jail's root, so that a snapshot means the same in every jail.
KERNEL = "vmlinux"
INITRAMFS = "initramfs"
SCRATCH = "rw/scratch"
# The guest finds these by their order.
DISKS = {"runtime": RUNTIME, "image": IMAGE, "scratch": SCRATCH, "mounts": "mounts.squashfs"}

_QUICK_BLOCKS = 8192  # Starting a thread would cost more than copying this many blocks of 512 bytes.

_COMMAND_LINE = (
    "quiet panic=-1 cryptomgr.notests audit=0 nowatchdog "
    # A huge page would be zeroed, saved and copied whole for the sake of one byte.
    "transparent_hugepage=madvise "
    # A clone must not pay for these, and the guest's kernel is not the boundary.
    "lsm=landlock,yama init_on_alloc=0 psi=0 noautogroup preempt=none "
    "hardened_usercopy=off randomize_kstack_offset=off"
)
_NO_PC_DEVICES = " pci=off i8042.noaux i8042.nomux i8042.nopnp i8042.dumbkbd"


class VirtualMachine(Machine):
    @abstractmethod
    async def _stop_and_save(self, directory: Path) -> None: ...

    async def save(self, directory: Path, *, resume: bool) -> None:
        try:
            await self._stop_and_save(directory)
        except (OSError, SandboxGone):
            resume = True
            raise
        finally:
            if resume:
                await self.resume()


def command_line(spec: Spec, console: str = "ttyS0") -> str:
    network = f" address={interface.GUEST}/{interface.PREFIX} router={interface.ROUTER}"
    devices = _NO_PC_DEVICES if platforms.host() == platforms.X86_64 else ""
    return f"console={console} {_COMMAND_LINE}{devices}{network if spec.nic else ''}"


def largest_file(spec: Spec) -> int:
    return max(spec.memory_mib, spec.disk_mib) << 20


@asynccontextmanager
async def allocate_for_vm(
    context: Context,
    spec: Spec,
    snapshot: Path | None,
    root: Callable[[HostResources], Path] = lambda resources: resources.path / "root",
    extra: Mapping[str, Path] | None = None,
    *,
    is_for_netd: bool = False,
) -> AsyncIterator[HostResources]:
    """Allocate host resources with the files to restore `snapshot`, or else to boot."""
    own_uid = jail.own_uid(context.host) and not is_for_netd
    async with context.allocate(own_uid=own_uid) as resources:
        resources.is_for_netd = is_for_netd
        with context.store.explaining_errors():
            files = spec.disks | ({DISKS["mounts"]: spec.mounts.path} if spec.mounts else {}) | dict(extra or {})
            resources.populate(root(resources), files if snapshot else files | {KERNEL: spec.runtime.kernel})
            if not spec.mounts:
                with (resources.root / DISKS["mounts"]).open("xb") as empty:
                    empty.truncate(mounts.SIZE)
                    os.fchmod(empty.fileno(), 0o444)
            if not snapshot:
                (resources.root / INITRAMFS).write_bytes(initramfs.build(spec.runtime, spec.image.digests))
                resources.make_writable(resources.root / INITRAMFS)
            if not (disk := snapshot / "scratch" if snapshot else spec.scratch):
                await scratch.create(resources.root / SCRATCH, spec.disk_mib)
            elif disk.stat().st_blocks < _QUICK_BLOCKS:
                scratch.copy(disk, resources.root / SCRATCH)
            else:
                await tasks.in_thread(scratch.copy, disk, resources.root / SCRATCH)
            resources.make_writable(resources.root / SCRATCH)
        yield resources
