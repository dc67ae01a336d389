import os
import re
import select
import subprocess

import pytest

from fumehood._util import syscalls
from tests.support import CHECKOUT

NAMES = ("pidfd_open", "memfd_create", "copy_file_range")


@pytest.mark.parametrize("missing", [(), NAMES], ids=["present", "missing"])
def test_each_call_works_whether_or_not_python_has_it(monkeypatch, missing):
    for name in missing:
        monkeypatch.delattr(os, name, raising=False)
    with open(syscalls.memfd_create("a"), "w+b", 0) as source, open(syscalls.memfd_create("b"), "w+b", 0) as target:
        source.write(b"abcd")
        assert syscalls.copy_file_range(source.fileno(), target.fileno(), 2, 1) == 2
        assert (target.read(), os.get_inheritable(target.fileno())) == (b"\0bc", False)
    with subprocess.Popen(["true"]) as process, open(syscalls.pidfd_open(process.pid), "rb", 0) as pidfd:
        assert select.select([pidfd], [], [], 60)[0]
    with pytest.raises(ProcessLookupError):
        syscalls.pidfd_open(process.pid)


def test_no_other_module_of_the_host_calls_them_directly():
    sources = (path for path in (CHECKOUT / "src").rglob("*.py") if path.parent.name != "guest")
    assert [path.name for path in sources if re.search(rf"os\.({'|'.join(NAMES)})", path.read_text())] == [
        "syscalls.py"
    ]
