"""The seccomp filter of the `process` backend."""

import re
import subprocess

from fumehood.guest import seccomp, syscalls


def test_the_syscall_numbers_match_the_kernel_headers():
    header = subprocess.run(["clang", "-E", "-dM", "-"], input=b"#include <sys/syscall.h>", capture_output=True).stdout
    known = {name: int(number) for name, number in re.findall(r"__NR_(\w+) (\d+)", header.decode())}
    ours = {name: number for calls in seccomp._REFUSED_CALLS.values() for name, number in calls.items()}
    assert {name: known[name] for name in ours.keys() - {"cachestat"}}.items() <= ours.items()  # Linux 6.5 added it.
    assert syscalls.NUMBERS.items() <= known.items()
