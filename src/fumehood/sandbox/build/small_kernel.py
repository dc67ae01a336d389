"""Compiles Debian's kernel source with `images/microvm.config` in a sandbox, for `fumehood kernel build`."""

import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from fumehood._util import platforms, progress
from fumehood.backends.context import Context
from fumehood.config import SandboxOptions
from fumehood.images import kernel
from fumehood.images.files import disks
from fumehood.images.plans.context import read_text
from fumehood.model import checks
from fumehood.model.errors import InvalidInput
from fumehood.model.image_spec import Image
from fumehood.sandbox.build import builder

_TOOLS = ("linux-source", "gcc", "libc6-dev", "make", "bc", "bison", "flex", "libelf-dev", "xz-utils")


async def build(context: Context, options: SandboxOptions, output: str, fragments: Sequence[str]) -> Path:
    target: Path = checks.checked("the output", checks.host_path, output)
    if target.is_dir() or not os.access(target.parent, os.W_OK):
        raise InvalidInput(f"cannot write {target}", "Name a file in a directory that this user can write.")
    own = resources.files("fumehood.images")
    base = [own.joinpath(f"microvm{suffix}.config").read_text() for suffix in ("", f"-{platforms.host().machine}")]
    wanted = "\n".join([*base, *(read_text(Path(each)) for each in fragments)])
    recipe = Image("@shell").apt(_TOOLS).run(["sh", "-c", own.joinpath("compile_kernel.sh").read_text(), "sh", wanted])
    built = await builder.build(context, options, recipe)
    data = await progress.working("Extracting the kernel", lambda gauge: disks.read_file(built.disk, "vmlinux"))
    target.write_bytes(kernel.extract(data, "what was built"))
    return target
