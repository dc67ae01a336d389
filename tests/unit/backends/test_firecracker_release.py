"""Finding Firecracker and its jailer on the host, and what depends on their version."""

import asyncio
from unittest import mock

import pytest

import fumehood
from fumehood import config
from fumehood.backends.firecracker import FirecrackerMachine, api, release
from fumehood.storage.store import Store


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


@pytest.mark.parametrize("version", ["1.16.0", "1.16.1"])
def test_the_releases_that_hang_after_a_pause_are_refused(tmp_path, version):
    path = fake_program(tmp_path / "firecracker", f"Firecracker v{version}")
    with pytest.raises(fumehood.BackendUnavailable, match=rf"(?s)Firecracker {version}, .*pause.*fetches v1\.17\.0"):
        release.find_firecracker(config.load({"firecracker": str(path)}).host)


def test_the_release_that_an_earlier_fumehood_installed_is_used_until_setup_replaces_it(tmp_path):
    host = config.load({"home": str(tmp_path)}).host
    for version, is_outdated in (("v1.15.1", True), (release.VERSION, False)):

        async def build(directory, version=version):
            fake_program(directory / "firecracker", f"Firecracker {version}")
            return {"version": version}

        entry = asyncio.run(Store(tmp_path).ensure("firecracker", version, build))
        assert (release.find_firecracker(host).parent, release.is_outdated(host)) == (entry.path, is_outdated)


@pytest.mark.parametrize(
    ("version", "skips"), [("1.12.1", False), ("1.15.1", False), ("1.17.0", True), ("2.0.0", True)]
)
def test_a_snapshot_is_not_synced_by_the_versions_that_can_skip_that(tmp_path, monkeypatch, version, skips):
    sent = {}

    async def call(_, calls):
        sent.update({path: fields for _, path, fields in calls})

    monkeypatch.setattr(api, "call", call)
    machine = FirecrackerMachine(mock.Mock(root=tmp_path), [])
    machine.fingerprint = f"{release.identity(fake_program(tmp_path / 'vmm', f'Firecracker v{version}'))} 6.18.0"
    asyncio.run(machine.save(tmp_path, resume=False))
    assert sent["/snapshot/create"].get("sync_snapshot_files", "not sent") == (False if skips else "not sent")
