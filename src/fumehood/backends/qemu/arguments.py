"""QEMU's command line."""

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


def clock_khz() -> int:
    """Return the rate of the host's time-stamp counter, which an emulated guest reads. It is derived from BogoMIPS."""
    return round(float(probe.cpu()["bogomips"]) * 500)


def machine(spec: Spec, *, kvm: bool, memory: str, console_fd: int, agent_fd: int, monitor_fd: int) -> list[str]:
    """Return the arguments that define the machine. `memory` is the start of the memory backend's `-object` option."""
    arguments = [
        *("-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"),
        *("-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"),
        *("-machine", "microvm,acpi=on,rtc=on,pcie=off,usb=off,ioapic2=off"),
        *("-machine", "mem-merge=off,suppress-vmdesc=on,memory-backend=ram"),
        *(("-accel", "kvm", "-cpu", "host,-vmx,-svm") if kvm else ("-accel", "tcg,tb-size=128", "-cpu", _EMULATED_CPU)),
        *("-smp", str(spec.cpus), "-m", str(spec.memory_mib)),
        *("-object", f"{memory},id=ram,size={spec.memory_mib}M"),
        *("-chardev", "file,id=console,path=/dev/fdset/1,append=on", "-add-fd", f"fd={console_fd},set=1"),
        *("-serial", "chardev:console"),
        *("-chardev", f"socket,id=monitor,fd={monitor_fd},server=on,wait=off", "-mon", "monitor,mode=control"),
        *("-chardev", f"socket,id=agent,fd={agent_fd},server=on,wait=off"),
        *("-global", "migration.send-configuration=off"),  # Saved states lack this section: see qmp.py.
        *("-global", "virtio-mmio.force-legacy=false"),
        *("-device", "virtio-serial-device,max_ports=2", "-device", "virtserialport,chardev=agent"),
    ]
    for name, path in vm.DISKS.items():
        access = "cache=unsafe,werror=report" if path == vm.SCRATCH else "readonly=on"
        arguments += ["-drive", f"id={name},file={path},format=raw,if=none,file.locking=off,{access}"]
        arguments += ["-device", f"virtio-blk-device,drive={name}"]
    if spec.nic:  # Device ids are part of saved snapshots, so they must not change.
        arguments += ["-netdev", f"tap,id=card,fd={spec.nic.tap.fileno()}"]
        arguments += ["-device", f"virtio-net-device,netdev=card,mac={interface.GUEST_MAC}"]
    return arguments


def pit(*, kvm: bool, state: bytes | None = None) -> list[str]:
    """Turn off the emulated PIT, which is unused but wakes QEMU 36 times a second, unless `state` contains one."""
    return ["-machine", f"pit={'on' if kvm or (state and _PIT_SECTION in state) else 'off'}"]


def kernel(spec: Spec, *, kvm: bool) -> list[str]:
    command_line = f"{vm.command_line(spec)} reboot=t pipe=serial:vport"
    if not kvm:
        # Measuring the clock is unreliable under emulation, which also has no speculation to mitigate.
        command_line += f" tsc_early_khz={clock_khz()} tsc=reliable no_timer_check mitigations=off {AVOID_CMPXCHG16B}"
    return ["-kernel", vm.KERNEL, "-initrd", vm.INITRAMFS, "-append", command_line]
