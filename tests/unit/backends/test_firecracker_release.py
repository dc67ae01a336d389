"""Finding Firecracker and its jailer on the host."""

import pytest

import fumehood
from fumehood import config
from fumehood.backends.firecracker import release


def fake_program(path, output, status=0):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\necho '{output}'; echo '{output}' >&2; exit {status}\n")
    path.chmod(0o755)
    return path


def test_firecracker_is_found_in_the_settings_on_path_and_in_opt(tmp_path, monkeypatch):
    monkeypatch.setattr(release, "_SYSTEM_DIRECTORY", tmp_path / "opt")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    with pytest.raises(fumehood.BackendUnavailable, match="fumehood setup"):
        release.find_firecracker(config.load().host)
    for place in ("opt/firecracker-v1.14.0-x86_64", "bin/firecracker"):
        assert fake_program(tmp_path / place, "Firecracker v1.14.0") == release.find_firecracker(config.load().host)
    old = fake_program(tmp_path / "old", "Firecracker v1.11.2")
    with pytest.raises(fumehood.BackendUnavailable, match=r"1\.11\.2; 1\.12 is the oldest"):
        release.find_firecracker(config.load({"firecracker": str(old)}).host)
    fake_program(tmp_path / "bin/jailer", "Jailer v1.13.0")
    with pytest.raises(fumehood.BackendUnavailable, match="different versions"):
        release.find_jailer(config.load().host, tmp_path / "bin/firecracker")
