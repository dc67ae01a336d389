"""Installing and upgrading runsc."""

import asyncio

import pytest

import fumehood
from fumehood import config
from fumehood.backends.gvisor import release
from fumehood.backends.host import probe
from fumehood.images import debian
from fumehood.storage.store import Store


def test_a_fetched_runsc_is_asked_for_its_version_only_once(tmp_path, monkeypatch):
    async def unpack(tree, *_):
        (tree / "usr/bin").mkdir(parents=True)
        (tree / "usr/bin/runsc").write_text(f"#!/bin/sh\necho runsc version 0.0~20250101.0 | tee -a {tmp_path}/asked")
        (tree / "usr/bin/runsc").chmod(0o755)

    monkeypatch.setattr(debian, "unpack", unpack)
    host = config.load({"home": str(tmp_path / "home")}).host
    asyncio.run(release.install(Store(host.home), host))
    assert release.version(release.find(host)) == "20250101"
    assert len((tmp_path / "asked").read_text().splitlines()) == 1


def fake_runsc(directory, date):
    (directory / release.SIDECARS).mkdir(parents=True)
    (directory / release.SIDECARS / "gvisor_sentry").write_text(date)
    (directory / "runsc").write_text(f"#!/bin/sh\necho runsc version release-{date}.0")
    (directory / "runsc").chmod(0o755)
    return directory / "runsc"


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A host on which `setup` has installed Debian's runsc."""

    async def unpack(tree, *_):
        fake_runsc(tree / "usr/bin", release._DEBIANS)

    monkeypatch.setattr(debian, "unpack", unpack)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    host = config.load({"home": str(tmp_path / "home")}).host
    asyncio.run(release.install(Store(host.home), host))
    assert release.upgrade(host) is None
    return host


async def succeed():
    pass


def test_a_later_runsc_on_path_is_installed_whole_and_only_if_it_works(host, tmp_path):
    async def fail():
        raise fumehood.SandboxGone(f"{release.version(release.find(host))} does not work")

    path = fake_runsc(tmp_path / "bin", "20260831")
    assert release.upgrade(host) == f"runsc 20260831 from {path}"
    with pytest.raises(fumehood.SandboxGone, match="20260831 does not work"):
        asyncio.run(release.install_upgrade(host, fail))
    assert release.version(release.find(host)) == "20240729"
    asyncio.run(release.install_upgrade(host, succeed))
    assert (release.find(host).with_name("gvisor-bin") / "gvisor_sentry").read_text() == "20260831"
    assert release.upgrade(host) is None


def test_an_install_is_upgraded_once_debian_has_a_later_runsc(host, monkeypatch):
    monkeypatch.setattr(release, "_DEBIANS", "20270101")
    assert release.upgrade(host) == "runsc 20270101 from Debian"
    asyncio.run(release.install_upgrade(host, succeed))
    assert release.version(release.find(host)) == "20270101"


@pytest.mark.parametrize(
    ("date", "flags", "warns"),
    [
        ("20240729", "avx amx_tile", True),
        ("20260420", "amx_tile", True),
        ("20260427", "amx_tile", False),
        ("20240729", "avx", False),
    ],
)
def test_an_old_runsc_on_a_processor_with_amx_is_warned_about(tmp_path, monkeypatch, date, flags, warns):
    monkeypatch.setattr(probe, "cpu", lambda: {"flags": flags})
    assert (f"runsc {date} can corrupt" in str(release.warning(fake_runsc(tmp_path, date)))) == warns
