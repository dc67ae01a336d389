"""Checks of what this host supports. A failed check raises `BackendUnavailable` with the cause and the fix."""

import functools
import itertools
import os
import platform
from collections.abc import Iterable
from pathlib import Path

from fumehood._util import platforms
from fumehood.model.errors import BackendUnavailable

_KVM_CREATE_VM, _KVM_CHECK_EXTENSION = 0xAE01, 0xAE03
_KVM_CAP_ARM_PMU_V3, _KVM_CAP_ARM_VM_IPA_SIZE = 126, 165
_ARM_MODEL = ("CPU implementer", "CPU part", "CPU variant", "CPU revision")


def in_wsl() -> bool:
    return "microsoft" in platform.release().lower()


def in_container() -> bool:
    return any(map(os.path.exists, ("/.dockerenv", "/run/.containerenv"))) or "KUBERNETES_SERVICE_HOST" in os.environ


@functools.cache
def cpu() -> dict[str, str]:
    """Return the first processor's fields from `/proc/cpuinfo`. arm64 also gets `flags` and `model name`."""
    with open("/proc/cpuinfo") as lines:
        return _cpu_fields(lines)


def _cpu_fields(lines: Iterable[str]) -> dict[str, str]:
    fields = {}
    for line in itertools.takewhile(str.strip, lines):
        name, _, value = line.partition(":")
        fields[name.strip()] = value.strip()
    if "Features" in fields:
        model = ", ".join(f"{name.removeprefix('CPU ')} {fields.get(name)}" for name in _ARM_MODEL)
        fields |= {"flags": fields["Features"], "model name": f"arm64 ({model})"}
    return fields


def authenticates_pointers() -> bool:
    return platforms.host() == platforms.ARM64 and "paca" in cpu()["flags"].split()


def allow_many_open_files() -> None:
    """Raise the limit on open files to its maximum, since each sandbox holds several."""
    import resource  # A client on Windows imports this module.

    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def kvm_fingerprint() -> str:
    return " ".join((platform.release(), *(cpu().get(name, "") for name in ("model name", "microcode", "flags"))))


def check_kvm() -> None:
    if Path("/sys/module/kvm_pvm").exists():
        raise BackendUnavailable(
            "this host's KVM is PVM, which is not hardware virtualization and cannot run a stock kernel",
            "Use bare metal, or a cloud VM with nested virtualization turned on.",
        )
    if platforms.host() == platforms.X86_64 and not {"vmx", "svm"} & set(cpu().get("flags", "").split()):
        raise BackendUnavailable(
            "the processor offers no hardware virtualization (no vmx or svm flag)",
            "In %UserProfile%\\.wslconfig set nestedVirtualization=true under [wsl2], then run `wsl --shutdown`."
            if in_wsl()
            else "Turn on VT-x or AMD-V in the firmware or, in a cloud VM, nested virtualization.",
        )
    try:
        _create_vm()
    except FileNotFoundError:
        raise BackendUnavailable("there is no /dev/kvm", _missing_kvm_hint()) from None
    except PermissionError:
        raise BackendUnavailable("this user may not open /dev/kvm", _kvm_access_hint()) from None
    except OSError as error:
        hint = "Stop any other hypervisor, such as VirtualBox, and read `sudo dmesg`."
        raise BackendUnavailable(f"KVM cannot create a VM: {error.strerror}", hint) from None


def _kvm_access_hint() -> str:
    if in_container():
        return "Start the container with `--group-add $(stat -c %g /dev/kvm)`."
    if os.environ.get("GITHUB_ACTIONS"):  # A job cannot log in again.
        rule = """echo 'KERNEL=="kvm", MODE="0666"' | sudo tee /etc/udev/rules.d/99-kvm.rules"""
        return f"Add a step that runs `{rule} && sudo udevadm control --reload && sudo udevadm trigger -w /dev/kvm`."
    return 'Run `sudo usermod -aG kvm "$USER"`, then log in again.'


def _missing_kvm_hint() -> str:
    if in_container():
        return "Start the container with `--device /dev/kvm`."
    if platforms.host() == platforms.ARM64:  # KVM is no module there, and no flag shows whether it can work.
        return "Use bare metal, or a VM with nested virtualization, which on a Mac needs an M3 and macOS 15 or later."
    return f"Run `sudo modprobe {'kvm_intel' if 'vmx' in cpu()['flags'].split() else 'kvm_amd'}`."


def kvm_has_arm_pmu() -> bool:
    return bool(_kvm_extension(_KVM_CAP_ARM_PMU_V3))


@functools.cache
def _kvm_extension(number: int) -> int:
    import fcntl  # A client on Windows imports this module.

    with open("/dev/kvm", "r+b", buffering=0) as kvm:
        return fcntl.ioctl(kvm, _KVM_CHECK_EXTENSION, number)


@functools.cache  # A failure is not cached.
def _create_vm() -> None:
    import fcntl  # A client on Windows imports this module.

    # On arm64 this is the width of a guest's addresses. The default is 40 bits, which Apple's processors may lack.
    kind = _kvm_extension(_KVM_CAP_ARM_VM_IPA_SIZE) if platforms.host() == platforms.ARM64 else 0
    with open("/dev/kvm", "r+b", buffering=0) as kvm:
        os.close(fcntl.ioctl(kvm, _KVM_CREATE_VM, kind))
