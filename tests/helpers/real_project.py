"""A real project from its sdist, with the wheels that its tests need. Its tests use no network and no files."""

import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.helpers import projects, wheels

NAME, VERSION = "itsdangerous", "2.2.0"
REQUIREMENTS = ("pytest==8.3.5", "iniconfig==2.1.0", "packaging==25.0", "pluggy==1.6.0", "flit_core==3.12.0")
REQUIREMENTS += ("freezegun==1.5.1", "python-dateutil==2.9.0.post0", "six==1.17.0")


def check_out(top):
    """Make `top` a git repository of the project's source."""
    if not (cache := wheels.CACHE / f"{NAME}-{VERSION}-source").exists():
        wheels.CACHE.mkdir(parents=True, exist_ok=True)
        pip = [sys.executable, "-m", "pip", "-qq", "download", "--no-deps", "--no-binary", NAME, f"{NAME}=={VERSION}"]
        subprocess.run([*pip, "--dest", staging := tempfile.mkdtemp(dir=wheels.CACHE)], check=True)
        Path(staging).rename(cache)
    with tarfile.open(next(cache.glob("*.tar.gz"))) as archive:
        files = (each for each in archive if each.isfile())
        texts = {
            each.name.partition("/")[2]: archive.extractfile(each).read().decode()
            for each in files
            if "_static" not in each.name
        }
    return projects.repository(top, **texts, **{".gitignore": "__pycache__/\n.pytest_cache/\n"})


def dependencies():
    return [wheels.download(each) for each in REQUIREMENTS]
