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


def libraries_in_wheel(source, directory, machine="x86_64", elf_name="X86-64"):
    (path,) = directory.glob(f"fumehood-*-py3-none-manylinux_2_17_{machine}.musllinux_1_1_{machine}.whl")
    with zipfile.ZipFile(path) as wheel:
        libraries = {wheel.extract(name, directory) for name in wheel.namelist() if name.endswith(".so")}
    assert libraries == {f"{directory}/{GUEST}/{each.stem}.so" for each in (source / "src" / GUEST).glob("*.c")}
    for library in libraries:
        headers = subprocess.check_output(["readelf", "--file-header", "--dynamic", library], text=True)
        assert (elf_name in headers, "NEEDED" in headers) == (True, False)
    return libraries


def check_wheel(source, directory):
    libraries_in_wheel(source, directory)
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


@pytest.mark.thorough
def test_zig_builds_the_arm64_wheel_for_every_size_of_page(source, tmp_path):
    pip = [sys.executable, "-m", "pip", "wheel", "-qq", "--no-deps", "--wheel-dir", tmp_path, source]
    subprocess.run(pip, env=os.environ | {"FUMEHOOD_WHEEL_PLATFORM": "linux-aarch64"}, check=True)
    for library in libraries_in_wheel(source, tmp_path, "aarch64", "AArch64"):
        segments = subprocess.check_output(["readelf", "--wide", "--segments", library], text=True).splitlines()
        assert {line.split()[-1] for line in segments if "LOAD" in line} == {"0x10000"}
    assert [path.name for path in source.rglob("*.so")] == ["stale.so"]


def test_a_clients_wheel_needs_no_compiler(source, tmp_path):
    env = {"FUMEHOOD_WHEEL_PLATFORM": "any", "PATH": str(tmp_path / "nothing")}
    assert subprocess.check_output([sys.executable, "hatch_build.py", "--requires"], cwd=source, env=env) == b""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=source, env=env, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("fumehood-*-py3-none-any.whl"))) as wheel:
        assert [name for name in wheel.namelist() if name.endswith(".so")] == []


def test_a_compiler_for_another_processor_is_not_used(tmp_path):
    (tmp_path / "cc").write_text(f'#!/bin/sh\nexec {shutil.which("clang")} --target=aarch64-linux-gnu -c "$@"\n')
    (tmp_path / "cc").chmod(0o755)
    command = [sys.executable, CHECKOUT / "hatch_build.py", "--requires"]
    assert subprocess.check_output(command, env={"PATH": str(tmp_path)}).startswith(b"ziglang")
