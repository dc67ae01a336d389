"""Keeping the programs that saved memory needs, and freeing them."""

import asyncio
import shutil

import pytest

from fumehood.storage import programs
from fumehood.storage.store import Store, Tenancy


def put(store, kind, name, files=None, **fields):
    async def build(directory):
        for file, content in (files or {}).items():
            (directory / file).write_bytes(content)
        return fields

    return asyncio.run(store.put(kind, name, build))


def copy(directory):
    (directory / "vmm").write_bytes(b"x" * 1234)
    return {"program": "vmm"}


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store")


def test_a_copy_stays_until_its_last_holder_is_removed(store, tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        asyncio.run(programs.keep(store, "qemu", "1234 5", copy, tmp_path / name))
    for name in "ab":
        programs.sweep(store, everything=True)
        assert programs.find(store, "qemu", "1234 5").stat().st_size == 1234
        shutil.rmtree(tmp_path / name)
    programs.sweep(store)
    assert programs.find(store, "qemu", "1234 5"), "the next sandbox would have to copy it again"
    programs.sweep(store, everything=True)
    assert programs.find(store, "qemu", "1234 5") is None


@pytest.mark.parametrize("kind", ["snapshots", "paused"])
def test_a_superseded_release_stays_while_any_tenant_s_record_names_it(store, kind):
    for version, size in (("v1.9.0", 9), ("v1.15.1", 15), ("v1.17.0", 17)):
        put(store, "firecracker", version, {"firecracker": b"x" * size}, version=version)
    tenant = Store(store.home, Tenancy("a"))
    saved = put(tenant, kind, "old", fingerprint="(1, 15, 1) 15 a processor")

    def left(**options):
        programs.sweep(store, **options)
        return [entry.path.name for entry in programs.installed(store, "firecracker")]

    assert left() == ["v1.17.0", "v1.15.1", "v1.9.0"]  # A server may still be using one.
    assert left(everything=True) == ["v1.17.0", "v1.15.1"]
    tenant.discard(saved)
    assert left(everything=True) == ["v1.17.0"]


def test_a_runsc_whose_version_was_not_recorded_is_the_oldest(store):
    put(store, "runsc", "trixie", {"runsc": b"a"})
    put(store, "runsc", "20260831", {"runsc": b"b"}, runsc_version="20260831")
    assert [entry.path.name for entry in programs.installed(store, "runsc")] == ["20260831", "trixie"]
