"""Extract what a VMM needs from a kernel package: the kernel, and the modules needed to mount the first disk."""

import lzma
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path

from fumehood._util import platforms
from fumehood.model.errors import InvalidInput

_GZIP_MAGIC = b"\x1f\x8b"
_HINTS = {
    platforms.X86_64: "Name an x86-64 vmlinux, or a bzImage compressed with zstd, xz or gzip.",
    platforms.ARM64: "Name an arm64 kernel's arch/arm64/boot/Image, or a vmlinuz compressed with zstd, xz or gzip.",
}


def extract(image: bytes, name: str) -> bytes:
    """Return the kernel as a VMM loads it: an ELF file on x86-64, and an uncompressed `Image` on arm64."""
    hint = _HINTS[platforms.host()]
    if image.startswith(_GZIP_MAGIC):
        image = _decompress(image, name, hint)
    if image.startswith(b"MZ") and image[4:8] == b"zimg" and len(image) >= 16:  # An EFI program that holds a kernel.
        start, length = struct.unpack_from("<II", image, 8)
        image = _decompress(image[start : start + length], name, hint)
    elif image[0x202:0x206] == b"HdrS" and len(image) >= 0x250:  # A bzImage, as the x86 boot protocol describes it.
        platforms.require(platforms.X86_64, f"the kernel {name}", hint)
        offset, length = struct.unpack_from("<II", image, 0x248)
        start = ((image[0x1F1] or 4) + 1) * 512 + offset
        image = _decompress(image[start : start + length], name, hint)
    is_arm_image = image[0x38:0x3C] == b"ARMd"
    if not (architecture := platforms.ARM64 if is_arm_image else platforms.of_elf(image)):
        raise InvalidInput(f"{name} is not a Linux kernel for {platforms.host().name}", hint)
    platforms.require(architecture, f"the kernel {name}", hint)
    if architecture == platforms.ARM64 and not is_arm_image:
        raise InvalidInput(f"the kernel {name} is an ELF file, which does not boot on arm64", hint)
    return image


def _decompress(payload: bytes, name: str, hint: str) -> bytes:
    import zstandard

    try:
        if payload.startswith(zstandard.FRAME_HEADER):
            return zstandard.ZstdDecompressor().decompressobj().decompress(payload)
        if payload.startswith(b"\xfd7zXZ"):
            return lzma.LZMADecompressor().decompress(payload)
        return zlib.decompressobj(wbits=31).decompress(payload)
    except (zstandard.ZstdError, lzma.LZMAError, zlib.error):
        raise InvalidInput(f"cannot decompress the kernel {name}", hint) from None


def load_order(modules: Path, names: Iterable[str]) -> dict[str, bytes]:
    """Return the named modules and their dependencies, decompressed, under names that sort in load order."""
    needs = {}
    for line in (modules / "modules.dep").read_text().splitlines():
        path, _, dependencies = line.partition(":")
        needs[Path(path).name.split(".")[0]] = [*reversed(dependencies.split()), path]
    ordered = dict.fromkeys(path for name in names for path in needs.get(name, []))  # The rest are built in.
    return {
        f"{index:02}-{Path(path).stem}": lzma.decompress((modules / path).read_bytes())
        for index, path in enumerate(ordered)
    }
