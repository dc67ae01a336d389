"""The numbers of the system calls that the agent makes, and that its seccomp filters name."""

import os
import re
import runpy
import subprocess
from unittest import mock

import pytest

from fumehood.guest import linux, seccomp, syscalls

# arm64 has the kernel's generic table, with the options that its own header turns on.
HEADERS = {
    "x86_64": "#include <asm/unistd_64.h>",
    "aarch64": "#define __ARCH_WANT_SET_GET_RLIMIT\n#define __ARCH_WANT_SYS_CLONE3\n#include <asm-generic/unistd.h>",
}


def load(module, machine):
    with mock.patch("os.uname", return_value=os.uname_result(("Linux", "", "", "", machine))):
        return runpy.run_path(module.__file__)


@pytest.mark.parametrize(("column", "machine"), list(enumerate(HEADERS)))
def test_the_syscall_numbers_match_the_kernel_headers(column, machine):
    header = subprocess.check_output(["clang", "-E", "-dM", "-"], input=HEADERS[machine], text=True)
    known = {name: int(number) for name, number in re.findall(r"define __NR_(\w+) (\d+)", header)}
    known.setdefault("cachestat", 451)  # Linux 6.5 added it.
    for table in (*seccomp._REFUSED_CALLS.values(), syscalls.NUMBERS):
        assert {name: both[column] for name, both in table.items()} == {name: known.get(name) for name in table}

    filters, calls = load(seccomp, machine), load(linux, machine)
    refused = [name for table in seccomp._REFUSED_CALLS.values() for name in table]
    assert filters["_REFUSED"] == [known[name] for name in refused if name in known]
    for name in ("ioctl", "socket", "socketpair", "clone", "clone3", "personality", "openat", "unshare"):
        assert filters[f"_{name.upper()}"] == known[name]
    for name in ("pivot_root", "waitid", "openat2"):
        assert calls[f"_SYS_{name.upper()}"] == known[name]
