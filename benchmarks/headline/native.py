"""The floors that are written in C."""

import shutil
import subprocess
import tempfile
from pathlib import Path


def install(sb, name):
    """Compile one statically, so that it runs in any image, and return its path in the sandbox."""
    with tempfile.TemporaryDirectory() as directory:
        source, program = Path(__file__).with_name(f"{name}.c"), Path(directory, name)
        subprocess.run([shutil.which("cc") or "clang", "-O2", "-static", "-o", program, source], check=True)
        sb.files.write(path := f"/workspace/{name}", program.read_bytes(), mode=0o755)
    return path
