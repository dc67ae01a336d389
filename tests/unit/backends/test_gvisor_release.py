"""Fetching runsc."""

import asyncio

from fumehood import config
from fumehood.backends.gvisor import release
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
