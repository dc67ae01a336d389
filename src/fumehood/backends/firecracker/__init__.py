"""Firecracker, on KVM. An API field that 1.12 lacks is sent only to the versions that have it."""

import functools
import os
import shutil
import socket
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import replace
from pathlib import Path

from fumehood._util import programs, tasks
from fumehood.backends import vm
from fumehood.backends.base import Spec, VolumeAccess
from fumehood.backends.context import Context
from fumehood.backends.firecracker import api, cpu, delegated, jailer, release
from fumehood.backends.host import jail, probe
from fumehood.backends.host.resources import HostResources
from fumehood.backends.versions import VersionedBackend
from fumehood.config import SandboxOptions
from fumehood.model.errors import BackendUnavailable
from fumehood.model.policy import is_routed
from fumehood.network import interface
from fumehood.network.netd import client
from fumehood.network.netd.requests import Shape
from fumehood.storage.store import Record

_AGENT_PORT = 52
# The id is part of saved snapshots, so it must not change.
_NIC = {"iface_id": "card", "host_dev_name": interface.TAP, "guest_mac": interface.GUEST_MAC}


class FirecrackerMachine(vm.VirtualMachine):
    def __init__(self, resources: HostResources, setup: list[api.Call]) -> None:
        super().__init__(resources)
        self._setup = setup

    async def start(self) -> None:
        await api.call(self.resources, self._setup)

    async def dial(self) -> socket.socket:
        return await api.dial(self.resources, _AGENT_PORT)

    async def _stop_and_save(self, directory: Path) -> None:
        files: dict[str, object] = {"snapshot_path": "rw/state", "mem_file_path": "rw/memory"}
        if release.can_skip_sync(self.fingerprint):  # These files are only copied. The store syncs what it keeps.
            files["sync_snapshot_files"] = False
        try:
            await api.call(self.resources, [("PATCH", "/vm", {"state": "Paused"}), ("PUT", "/snapshot/create", files)])
            await tasks.in_thread(self._copy_files, directory)
        finally:
            (self.resources.root / "rw/memory").unlink(missing_ok=True)

    async def resume(self) -> None:
        await api.call(self.resources, [("PATCH", "/vm", {"state": "Resumed"})])

    def _copy_files(self, directory: Path) -> None:
        for name in ("state", "scratch", "memory"):
            self.resources.copy_out(name, directory / name, find_zeros=name == "memory")


class Firecracker(VersionedBackend):
    name, _kind = "firecracker", release.KIND

    def __init__(self, context: Context, options: SandboxOptions) -> None:
        self._context = context
        self._netd_version = client.jailer_version(context.host.netd_socket) if context.host.netd_jailer else None
        if self._netd_version:  # netd has the programs, and opens /dev/kvm itself.
            self._program = Path("firecracker")
            return
        probe.check_kvm()
        self.unenforced = jail.unenforced(context.host)
        self._program = release.find_firecracker(context.host)
        self._jailer = None
        if jail.own_uid(context.host):
            self._jailer = release.find_jailer(context.host, self._program)
            jailer.cgroup_version()
            programs.require("unshare")
        if is_routed(options.network) and not jail.privileged():
            cause = "in routed mode Firecracker must enter a network namespace, which only root may"
            raise BackendUnavailable(cause, "Run as root, set netd_jailer, or use qemu.")
        jail.check(context.host, kvm=True)

    def describe(self) -> str:
        if self._netd_version:
            return f"netd's, under its jailer, at {self._context.host.netd_socket}"
        return f"{self._program} {release.version(self._program)}" + (f", under {self._jailer}" if self._jailer else "")

    def volume_access(self, user: str) -> VolumeAccess:
        return "fuse"

    def _find(self) -> Path:
        return self._program if self._netd_version else release.find_firecracker(self._context.host)

    def _identity(self, program: Path) -> str:
        return self._netd_version or release.identity(program)

    def _host(self) -> str:
        return probe.kvm_fingerprint()

    def _copy(self, program: Path, directory: Path) -> Record:
        shutil.copy(program, directory / "firecracker")
        if self._jailer:
            shutil.copy(self._jailer_of(program), directory / "jailer")
        return {"program": "firecracker"}

    def _jailer_of(self, program: Path) -> Path:
        host = self._context.host  # The jailer setting goes with the current Firecracker only.
        return release.find_jailer(host if program == self._current() else replace(host, jailer=None), program)

    def _program_for(self, fingerprint: str) -> Path | None:
        if self._netd_version:  # netd runs no program but its own.
            return self._program if fingerprint == self.fingerprint() else None
        return super()._program_for(fingerprint)

    async def keep(self, fingerprint: str, holder: Path) -> bool:
        return bool(self._netd_version) or await super().keep(fingerprint, holder)

    def boot(self, spec: Spec, *, template: bool = False) -> AbstractAsyncContextManager[FirecrackerMachine]:
        command_line = f"{vm.command_line(spec)} reboot=k swiotlb=noforce pipe=vsock:{_AGENT_PORT}"
        drives = [
            {"drive_id": name, "path_on_host": path, "is_root_device": False, "is_read_only": path != vm.SCRATCH}
            for name, path in vm.DISKS.items()
        ]
        source = {"kernel_image_path": vm.KERNEL, "initrd_path": vm.INITRAMFS, "boot_args": command_line}
        setup: list[api.Call] = [
            ("PUT", "/machine-config", {"vcpu_count": spec.cpus, "mem_size_mib": spec.memory_mib}),
            *cpu.template(),
            ("PUT", "/boot-source", source),
            *(("PUT", f"/drives/{drive['drive_id']}", drive) for drive in drives),
            ("PUT", "/vsock", {"guest_cid": 3, "uds_path": api.VSOCK_SOCKET}),
            ("PUT", "/entropy", {}),
            *([("PUT", "/network-interfaces/card", _NIC)] if spec.nic else []),
            ("PUT", "/actions", {"action_type": "InstanceStart"}),
        ]
        return self._machine(spec, None, setup, template=template)

    def restore(self, spec: Spec, snapshot: Path) -> AbstractAsyncContextManager[FirecrackerMachine]:
        memory = {"backend_type": "File", "backend_path": "memory"}
        load = {"snapshot_path": "state", "mem_backend": memory, "resume_vm": True}
        return self._machine(spec, snapshot, [("PUT", "/snapshot/load", load)])

    def adopt(self, resources: HostResources, spec: Spec, record: Record) -> FirecrackerMachine:
        self._recall_fingerprint(machine := FirecrackerMachine(resources, []), record)
        return machine

    @asynccontextmanager
    async def _machine(
        self, spec: Spec, snapshot: Path | None, setup: list[api.Call], *, template: bool = False
    ) -> AsyncIterator[FirecrackerMachine]:
        saved = {name: snapshot / name for name in ("state", "memory")} if snapshot else {}
        program, fingerprint = self._choose(spec)
        root = functools.partial(jailer.root, firecracker=program)  # Only the jailer cares where the root is.
        is_for_netd = bool(self._netd_version)
        async with vm.allocate_for_vm(self._context, spec, snapshot, root, saved, is_for_netd=is_for_netd) as resources:
            await self._hold(program, fingerprint, resources.path)
            os.mkfifo(resources.root / jailer.LOG)
            resources.make_writable(resources.root / jailer.LOG)
            resources.logs.follow("vmm", os.open(resources.root / jailer.LOG, os.O_RDWR))
            shape = Shape(spec.cpus, spec.memory_mib, spec.disk_mib, template)
            if is_for_netd:
                await delegated.start(resources, self._context.host.netd_socket, shape, spec.nic)
            else:
                self._start(program, resources, spec, shape)
            machine = FirecrackerMachine(resources, setup)
            machine.fingerprint = fingerprint
            yield machine

    def _start(self, program: Path, resources: HostResources, spec: Spec, shape: Shape) -> None:
        host = self._context.host
        if self._jailer:
            command = jailer.command(resources, shape, self._jailer_of(program), program, has_nic=bool(spec.nic))
        else:
            command = jail.command(resources, host, program, largest_file=vm.largest_file(spec), kvm=True)
        fds = []
        if spec.nic:
            spec.nic.hand_tap_to(resources.uid or 0)
            fds.append(spec.nic.namespace.fileno())
            command[:0] = [programs.require("nsenter"), f"--net=/proc/self/fd/{fds[0]}", "--"]
        resources.start([*command, *jailer.ARGUMENTS], pass_fds=fds)
