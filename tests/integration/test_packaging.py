"""The wheel and the source archive, and the guest's C files in them."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest

from tests.support import CHECKOUT

pytestmark = pytest.mark.slow

GUEST = "fumehood/guest"
SAMPLE = """
#include <stddef.h>
#include <stdint.h>
extern void *PyLong_FromLong(long);
void *answer(void) { return PyLong_FromLong((int32_t)42); }
"""


@pytest.fixture
def source(tmp_path):
    """A copy of the package's source with one more C file, and a shared object whose source is gone."""
    path = tmp_path / "source"
    shutil.copytree(CHECKOUT / "src", path / "src", ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in (".gitignore", "LICENSE", "README.md", "hatch_build.py", "pyproject.toml"):
        shutil.copy(CHECKOUT / name, path)
    (path / "src" / GUEST / "sample.c").write_text(SAMPLE)
    (path / "src" / GUEST / "stale.so").touch()
    return path


def check_wheel(source, directory):
    (path,) = directory.glob("fumehood-*-py3-none-any.whl")
    with zipfile.ZipFile(path) as wheel:
        libraries = {wheel.extract(name, directory) for name in wheel.namelist() if name.endswith(".so")}
    assert libraries == {f"{directory}/{GUEST}/{each.stem}.so" for each in (source / "src" / GUEST).glob("*.c")}
    for library in libraries:
        headers = subprocess.check_output(["readelf", "--file-header", "--dynamic", library], text=True)
        assert ("X86-64" in headers, "NEEDED" in headers) == (True, False)
    call = "import ctypes, sys; f = ctypes.PyDLL(sys.argv[1]).answer; f.restype = ctypes.py_object; print(f())"
    assert subprocess.check_output([sys.executable, "-c", call, directory / GUEST / "sample.so"]) == b"42\n"


def test_a_host_with_no_compiler_builds_the_wheel_with_zig(source, tmp_path):
    pip = [sys.executable, "-m", "pip", "wheel", "-qq", "--no-deps", "--wheel-dir", tmp_path, source]
    subprocess.run(pip, env=os.environ | {"PATH": str(tmp_path / "nothing")}, check=True)
    check_wheel(source, tmp_path)


def test_the_hosts_compiler_builds_the_wheel_and_the_archive_has_only_sources(source, tmp_path):
    assert subprocess.check_output([sys.executable, "hatch_build.py", "--requires"], cwd=source) == b""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-t", "sdist", "-d", tmp_path]
    subprocess.run(build, cwd=source, check=True)
    check_wheel(source, tmp_path)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    assert {"hatch_build.py", f"src/{GUEST}/sample.c"} <= names
    assert [name for name in names if name.endswith(".so")] == []


def test_a_compiler_for_another_processor_is_not_used(tmp_path):
    (tmp_path / "cc").write_text(f'#!/bin/sh\nexec {shutil.which("clang")} --target=aarch64-linux-gnu -c "$@"\n')
    (tmp_path / "cc").chmod(0o755)
    command = [sys.executable, CHECKOUT / "hatch_build.py", "--requires"]
    assert subprocess.check_output(command, env={"PATH": str(tmp_path)}).startswith(b"ziglang")
