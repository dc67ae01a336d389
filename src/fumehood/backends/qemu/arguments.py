"""QEMU's command line. The machine is `microvm` on x86-64, and `virt` on arm64."""

import itertools

from fumehood._util import platforms
from fumehood.backends import vm
from fumehood.backends.base import Spec
from fumehood.backends.host import probe
from fumehood.network import interface

# Current binary wheels need x86-64-v2. Wider vectors would only be emulated slowly. Without `arat`, Linux never stops
# its tick, and an idle guest takes 4% of a core.
_EMULATED_CPU = "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+arat,-svm"
# Before 8.0, QEMU's emulation of this instruction can leave garbage in EFLAGS, which now and then panics the kernel.
# Programs can still use it, but /proc/cpuinfo does not list it.
AVOID_CMPXCHG16B = "clearcpuid=cx16"
_PIT_SECTION = b"\x05i8254"

# Graviton2's core. It has neither SVE nor pointer authentication, which are slow to emulate.
_EMULATED_ARM_CPU = "neoverse-n1"
_EMULATED_ARM_KHZ = 62_500
_VIRT_MEMORY_ADDRESS = 0x4000_0000


def _is_arm() -> bool:
    return platforms.host() == platforms.ARM64


def memory_address() -> int:
    """Return the physical address at which the guest's memory starts."""
    return _VIRT_MEMORY_ADDRESS if _is_arm() else 0


def clock_khz() -> int:
    """Return the rate of an emulated guest's counter. On x86-64 that is the host's own, which BogoMIPS shows."""
    return _EMULATED_ARM_KHZ if _is_arm() else round(float(probe.cpu()["bogomips"]) * 500)


def _board(*, kvm: bool) -> str:
    if _is_arm():
        return f"virt,acpi=off,gic-version={'host' if kvm else 3}"
    return "microvm,acpi=on,rtc=on,pcie=off,usb=off,ioapic2=off"


def _cpu(*, kvm: bool) -> str:
    if not _is_arm():
        return "host,-vmx,-svm" if kvm else _EMULATED_CPU
    if not kvm:
        return _EMULATED_ARM_CPU
    # As on x86-64, the guest gets no performance counters. QEMU has the property only if KVM has them.
    return "host,pmu=off" if probe.kvm_has_arm_pmu() else "host"


def machine(spec: Spec, *, kvm: bool, memory: str, console_fd: int, agent_fd: int, monitor_fd: int) -> list[str]:
    """Return the arguments that define the machine. `memory` is the start of the memory backend's `-object` option."""
    slots = itertools.count()

    def virtio(device: str) -> list[str]:
        # `virt` would fill its slots from the last, and the guest finds its disks by their order.
        return ["-device", f"{device},bus=virtio-mmio-bus.{next(slots)}" if _is_arm() else device]

    arguments = [
        *("-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"),
        *("-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"),
        *("-machine", _board(kvm=kvm)),
        *("-machine", "mem-merge=off,suppress-vmdesc=on,memory-backend=ram"),
        *("-accel", "kvm" if kvm else "tcg,tb-size=128", "-cpu", _cpu(kvm=kvm)),
        *("-smp", str(spec.cpus), "-m", str(spec.memory_mib)),
        *("-object", f"{memory},id=ram,size={spec.memory_mib}M"),
        *("-chardev", "file,id=console,path=/dev/fdset/1,append=on", "-add-fd", f"fd={console_fd},set=1"),
        *("-serial", "chardev:console"),
        *("-chardev", f"socket,id=monitor,fd={monitor_fd},server=on,wait=off", "-qmp", "chardev:monitor"),
        *("-chardev", f"socket,id=agent,fd={agent_fd},server=on,wait=off"),
        *("-global", "migration.send-configuration=off"),  # Saved states lack this section: see qmp.py.
        *("-global", "virtio-mmio.force-legacy=false"),
        *(*virtio("virtio-serial-device,max_ports=2"), "-device", "virtserialport,chardev=agent"),
    ]
    for name, path in vm.DISKS.items():
        access = "cache=unsafe,werror=report" if path == vm.SCRATCH else "readonly=on"
        arguments += ["-drive", f"id={name},file={path},format=raw,if=none,file.locking=off,{access}"]
        arguments += virtio(f"virtio-blk-device,drive={name}")
    if spec.nic:  # Device ids are part of saved snapshots, so they must not change.
        arguments += ["-netdev", f"tap,id=card,fd={spec.nic.tap.fileno()}"]
        arguments += virtio(f"virtio-net-device,netdev=card,mac={interface.GUEST_MAC}")
    return arguments


def pit(*, kvm: bool, state: bytes | None = None) -> list[str]:
    """Turn off the emulated PIT, which is unused but wakes QEMU 36 times a second, unless `state` contains one."""
    if _is_arm():
        return []
    return ["-machine", f"pit={'on' if kvm or (state and _PIT_SECTION in state) else 'off'}"]


def kernel(spec: Spec, *, kvm: bool) -> list[str]:
    command_line = vm.command_line(spec, "ttyAMA0") if _is_arm() else f"{vm.command_line(spec)} reboot=t"
    command_line += " pipe=serial:vport"
    if not kvm:
        command_line += " mitigations=off"  # Emulation has no speculation to mitigate.
    if not kvm and not _is_arm():  # Measuring the clock is unreliable under emulation.
        command_line += f" tsc_early_khz={clock_khz()} tsc=reliable no_timer_check {AVOID_CMPXCHG16B}"
    return ["-kernel", vm.KERNEL, "-initrd", vm.INITRAMFS, "-append", command_line]
