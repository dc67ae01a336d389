"""The architectures that run sandboxes. A guest always has its host's, and any other host can still use a server."""

import platform
from collections.abc import Mapping
from typing import NamedTuple

from fumehood.model.errors import BackendUnavailable, Unsupported


class Architecture(NamedTuple):
    name: str  # As messages and the manual have it.
    machine: str  # As Linux, QEMU and the store's records have it.
    debian: str  # As Debian and OCI images have it.

    @property
    def platform(self) -> str:
        return f"linux/{self.debian}"


X86_64 = Architecture("x86-64", "x86_64", "amd64")
ARM64 = Architecture("arm64", "aarch64", "arm64")
ALL = (X86_64, ARM64)

ELF_MAGIC = b"\x7fELF"
ELF_I386 = 3
_BY_ELF_MACHINE = {ELF_I386: X86_64, 62: X86_64, 183: ARM64}


def host() -> Architecture:
    """Return this host's architecture, which means something only where `check` passes."""
    return ARM64 if platform.machine() == ARM64.machine else X86_64


def check() -> None:
    if platform.system() != "Linux" or platform.machine() != host().machine:
        raise BackendUnavailable(
            f"fumehood runs sandboxes on x86-64 or arm64 Linux, and this is {platform.machine()} {platform.system()}",
            "On Windows, install it inside WSL 2. Elsewhere, use a Linux machine or VM.",
        )


def named(name: object) -> Architecture | None:
    return next((each for each in ALL if name in each), None)


def is_hosts(oci_platform: str) -> bool:
    """Return whether a platform such as `linux/arm64/v8` is this host's, whatever its variant."""
    system, _, rest = oci_platform.partition("/")
    return system == "linux" and named(rest.partition("/")[0]) == host()


def elf_machine(header: bytes) -> int:
    return int.from_bytes(header[18:20], "little")


def of_elf(header: bytes) -> Architecture | None:
    """Return the architecture that runs an ELF file, or None if the file is for neither or is not ELF."""
    return _BY_ELF_MACHINE.get(elf_machine(header)) if header.startswith(ELF_MAGIC) else None


def of_record(record: Mapping[str, object]) -> Architecture:
    """Return the architecture of the host that made an entry of the store."""
    return named(record.get("architecture")) or host()


def require(found: Architecture, what: str, hint: str) -> None:
    if found != host():
        raise Unsupported(f"{what} is for {found.name}, and this host is {host().name}", hint)
