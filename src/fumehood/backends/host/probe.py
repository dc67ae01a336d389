"""Checks of what this host supports. A failed check raises `BackendUnavailable` with the cause and the fix."""

import functools
import os
import platform
from pathlib import Path

from fumehood.model.errors import BackendUnavailable

_KVM_CREATE_VM = 0xAE01


def in_wsl() -> bool:
    return "microsoft" in platform.release().lower()


def in_container() -> bool:
    return any(map(os.path.exists, ("/.dockerenv", "/run/.containerenv"))) or "KUBERNETES_SERVICE_HOST" in os.environ


@functools.cache
def cpu() -> dict[str, str]:
    """Return the first processor's fields from `/proc/cpuinfo`."""
    fields = {}
    with open("/proc/cpuinfo") as lines:
        for line in iter(lines.readline, "\n"):
            name, _, value = line.partition(":")
            fields[name.strip()] = value.strip()
    return fields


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
    if not {"vmx", "svm"} & set(cpu().get("flags", "").split()):
        raise BackendUnavailable(
            "the processor offers no hardware virtualization (no vmx or svm flag)",
            "In %UserProfile%\\.wslconfig set nestedVirtualization=true under [wsl2], then run `wsl --shutdown`."
            if in_wsl()
            else "Turn on VT-x or AMD-V in the firmware or, in a cloud VM, nested virtualization.",
        )
    try:
        _create_vm()
    except FileNotFoundError:
        module = "kvm_intel" if "vmx" in cpu()["flags"].split() else "kvm_amd"
        hint = "Start the container with `--device /dev/kvm`." if in_container() else f"Run `sudo modprobe {module}`."
        raise BackendUnavailable("there is no /dev/kvm", hint) from None
    except PermissionError:
        hint = 'Run `sudo usermod -aG kvm "$USER"`, then log in again.'
        raise BackendUnavailable("this user may not open /dev/kvm", hint) from None
    except OSError as error:
        hint = "Stop any other hypervisor, such as VirtualBox, and read `sudo dmesg`."
        raise BackendUnavailable(f"KVM cannot create a VM: {error.strerror}", hint) from None


@functools.cache  # A failure is not cached.
def _create_vm() -> None:
    import fcntl  # A client on Windows imports this module.

    with open("/dev/kvm", "r+b", buffering=0) as kvm:
        os.close(fcntl.ioctl(kvm, _KVM_CREATE_VM, 0))
