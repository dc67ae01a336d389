"""The agent reads and writes large files itself where it can. It must act as a forked helper does."""

import random

import pytest

import fumehood
from tests import support
from tests.helpers import matrix

pytestmark = [matrix.on("live", firecracker=False), pytest.mark.thorough_on("qemu")]

DATA = random.Random(3).randbytes(5_000_001)


@pytest.mark.parametrize("top", ["real", "link"], ids=["agent", "helper"])
def test_a_large_file_is_written_and_read_exactly(backend_options, top):
    with fumehood.Sandbox(user=1000, **backend_options) as sb:
        sb.exec("mkdir real; ln -s real link; cd real; echo start >old; chmod 600 old").check()
        sb.files.write(f"{top}/a/new", DATA, mode=0o750)
        sb.files.write(f"{top}/old", DATA, append=True)
        assert (sb.files.read(f"{top}/a/new"), sb.files.read(f"{top}/old")) == (DATA, b"start\n" + DATA)
        assert sb.exec(f"cd {top}; stat -c '%a %u' a/new old").stdout == "750 1000\n600 1000\n"
        sb.files.write(f"{top}/old", DATA[:300_000])
        assert sb.files.read(f"{top}/old") == DATA[:300_000]
        with pytest.raises(fumehood.InvalidInput, match="Is a directory"):
            sb.files.write(f"{top}/a", DATA)


def test_a_transfer_that_fails_leaves_no_file_open(backend_options):
    class Breaks:
        pieces = iter([DATA])

        def read(self, _size):
            return next(self.pieces, None) or 1 / 0

    with fumehood.Sandbox(disk_mib=64, **backend_options) as sb:
        used = lambda: int(sb.exec("sync; df --output=used . | tail -1").stdout)  # noqa: E731
        before = used()
        with pytest.raises(fumehood.InvalidInput, match="cannot read"):
            sb.files.write("broken", Breaks())
        with pytest.raises(fumehood.FumehoodError, match=r"No space|disk"):
            sb.files.write("full", DATA * 16)
        sb.files.write("large", DATA)
        with pytest.raises(fumehood.LimitExceeded, match="max_bytes"):
            sb.files.read("large", max_bytes=1 << 20)
        sb.exec("rm large").check()
        support.wait_until(lambda: used() < before + 1024)
