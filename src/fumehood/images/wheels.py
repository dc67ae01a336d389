"""Downloads the Python packages that a built-in image needs and Debian lacks."""

import sys
from pathlib import Path

from fumehood._util import platforms, programs
from fumehood._util.progress import Detail, log
from fumehood.model.errors import BuildFailed

# The host need not have pip, so Debian's is unpacked and run. It follows the host's pip configuration.
PIP = "python3-pip-whl"
_DIRECTORY = "var/cache/wheels"  # install.sh installs what is here.
_PYTHON = "3.13"  # Debian's.
_REQUIREMENTS = """\
pyarrow==21.0.0 \\
    --hash=sha256:69cbbdf0631396e9925e048cfa5bce4e8c3d3b41562bbd70c685a8eb53a91e61 \\
    --hash=sha256:f522e5709379d72fb3da7785aa489ff0bb87448a9dc5a75f45763a795a089ebd
"""


async def download(tree: Path, name: str, detail: Detail) -> bool:
    """Put the wheels in the tree, and return whether that worked. A host may reach Debian's mirror and no more."""
    (requirements := tree.with_name("requirements.txt")).write_text(_REQUIREMENTS)
    pip = next((tree / "usr/share/python-wheels").glob("pip-*.whl")) / "pip"
    target = [f"--python-version={_PYTHON}", f"--platform=manylinux_2_28_{platforms.host().machine}"]
    options = ["--no-deps", "--only-binary=:all:", "--require-hashes", "--no-cache-dir", "--retries=2", "--no-input"]
    try:
        await programs.run_checked(
            [sys.executable, pip, "download", *target, *options, "-r", requirements, "--dest", tree / _DIRECTORY],
            detail,
            hint=f"Let pip reach its index, then run `fumehood image rm {name}` to build the image again.",
        )
    except BuildFailed as error:
        log.warning("%s will lack pyarrow, which pandas needs for Parquet: %s", name, error)
        return False
    finally:
        requirements.unlink()
    return True
