"""The CPU template. By default Firecracker passes on nested virtualization, which exposes far more of KVM to guests."""

import platform

from fumehood.backends.firecracker import api

# Each is a CPUID leaf and a bit of its ECX. Both leaves exist on Intel and on AMD.
_VMX, _SVM = (0x1, 5), (0x8000_0001, 2)


def template() -> list[api.Call]:
    """Return the calls to make before a boot. A snapshot holds the result. An arm64 guest gets no EL2 by default."""
    if platform.machine() != "x86_64":
        return []
    return [("PUT", "/cpu-config", {"cpuid_modifiers": [_clear(*_VMX), _clear(*_SVM)]})]


def _clear(leaf: int, bit: int) -> dict[str, object]:
    bitmap = "0b" + "x" * (31 - bit) + "0" + "x" * bit
    return {"leaf": hex(leaf), "subleaf": "0x0", "flags": 0, "modifiers": [{"register": "ecx", "bitmap": bitmap}]}
