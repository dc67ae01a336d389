"""What the store has acknowledged is still there after the machine is killed."""

import os
import subprocess
import sys

import pytest

from fumehood._util import programs
from tests import support
from tests.integration.storage import power_cut
from tests.rig import vm


@pytest.mark.thorough
def test_acknowledged_changes_survive_a_power_cut(tmp_path, monkeypatch):
    disks, machine = {each.__name__: tmp_path / f"{each.__name__}.ext4" for each in power_cut.CHANGES}, vm.machine
    for disk in disks.values():
        subprocess.run([programs.require("mke2fs"), "-q", "-t", "ext4", "-O", "has_journal", disk, "16M"], check=True)
    drives = [word for disk in disks.values() for word in ("-drive", f"file={disk},format=raw,if=virtio")]

    def until_acknowledged(heartbeat):
        """The rig kills its VM when this returns."""
        console, status = tmp_path / "console.log", tmp_path / "status"
        support.wait_until(lambda: console.exists() and status.exists(), 60)
        support.wait_until(lambda: power_cut.ACKNOWLEDGED in console.read_text() or status.read_text(), 900)
        return "was killed"

    monkeypatch.setattr(vm, "machine", lambda *arguments: [*machine(*arguments), *drives])
    monkeypatch.setattr(vm, "keep_awake", until_acknowledged)
    devices = " ".join(f"/dev/vd{letter}" for letter in "cdefgh"[: len(disks)])
    with pytest.raises(SystemExit, match="the rig was killed"):
        vm.emulate(f"{sys.executable} {power_cut.__file__} {devices}", os.environ["PATH"], tmp_path)

    def read(change, path):
        """Replay the journal, as the next boot would."""
        assert subprocess.run([programs.require("e2fsck"), "-fy", disks[change]], capture_output=True).returncode < 4
        command = [programs.require("debugfs"), "-R", f"cat /home/{path}", disks[change]]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    assert read("unsynced", "tenants/tenant/snapshots/one/file") == ""
    assert read("add", "tenants/tenant/snapshots/one/file") == "new"
    assert '"id"' in read("add", "tenants/tenant/snapshots/one/record.json")
    assert read("replace", "volumes/one/file") == "new"
    assert read("remove", "images/one/record.json") == ""
    assert "PRIVATE KEY" in read("key", "keys/receipts.pem")
