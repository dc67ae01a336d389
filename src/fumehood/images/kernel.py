"""Extract what a VMM needs from a kernel package: the ELF image, and the modules needed to mount the first disk."""

import lzma
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path

from fumehood.model.errors import InvalidInput

ELF_MAGIC = b"\x7fELF"


def extract(image: bytes, name: str) -> bytes:
    """Return the ELF file inside a bzImage, following the x86 boot protocol. An ELF file is returned unchanged."""
    if image.startswith(ELF_MAGIC):
        return image
    hint = "Name an x86-64 vmlinux, or a bzImage compressed with zstd, xz or gzip."
    if image[0x202:0x206] != b"HdrS" or len(image) < 0x250:
        raise InvalidInput(f"{name} is not a Linux kernel", hint)
    offset, length = struct.unpack_from("<II", image, 0x248)
    start = ((image[0x1F1] or 4) + 1) * 512 + offset
    payload = image[start : start + length]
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
