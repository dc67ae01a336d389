"""Stray files in the store, the order in which it syncs, and where it deletes."""

import asyncio
import os
import shutil
import threading
from pathlib import Path

import pytest

import fumehood
from fumehood.backends.host import detached, resources
from fumehood.capabilities import accounts
from fumehood.capabilities.repository import CapabilityRepository
from fumehood.catalog.saved_data import SavedData
from fumehood.images import gc
from fumehood.storage import store as module
from fumehood.storage.audit import AuditLog
from fumehood.storage.store import Store, Tenancy


async def build(directory):
    (directory / "inner").mkdir()
    (directory / "inner/file").write_text("content")
    return {}


@pytest.mark.parametrize("tenancy", [None, Tenancy("tenant", 1 << 30)], ids=["library", "tenant"])
def test_stray_files_in_every_directory_are_ignored(tenancy, home):
    store = Store(home, tenancy)
    entry = asyncio.run(store.put("volumes", "data", build))
    for kind in module._DIRECTORIES:
        store.directory(kind)
    for directory in [home, *filter(Path.is_dir, home.rglob("*"))]:
        for name in (".DS_Store", "notes.txt", "data.bak", "@python~", "record.json~", "0123456789ab"):
            (directory / name).write_text("stray")
        (directory / "empty").mkdir()
    for name in ("data copy", "data~", "data(1)"):
        shutil.copytree(entry.path, entry.path.with_name(name))

    assert SavedData(store).volumes() == [fumehood.Volume("data")]
    assert SavedData(store).snapshots() == fumehood.list_images() == CapabilityRepository(store).names() == []
    assert accounts.totals(store) == store.all_entries("paused") == [*detached.find_all(store)] == []
    assert AuditLog(home).verify().fault is None
    resources.sweep(store.directory("run"))
    gc.sweep(store, everything=True)
    assert asyncio.run(store.put("volumes", "data.bak", build)).id == store.find("volumes", "data.bak").id
    assert (entry.path.parent / "notes.txt").read_text() == "stray"


@pytest.mark.parametrize("can_exchange", [True, False])
def test_an_entry_is_synced_before_its_name_and_the_old_one_goes_last(can_exchange, home, monkeypatch):
    store, events, remove_tree = Store(home), [], module.remove_tree
    asyncio.run(store.put("volumes", "data", build))

    def removing(path):
        events.append(("removed", threading.current_thread() is threading.main_thread()))
        remove_tree(path)

    monkeypatch.setattr(os, "fsync", lambda fd: events.append(Path(os.readlink(f"/proc/self/fd/{fd}")).name[:7]))
    monkeypatch.setattr(module, "remove_tree", removing)
    if not can_exchange:
        monkeypatch.setattr(module, "_exchange", lambda *_: False)
    entry = asyncio.run(store.put("volumes", "data", build))
    # The first "volumes" is the staging directory, whose name starts with its kind.
    assert events == ["file", "record.", "volumes", "inner", "volumes", ("removed", False)]
    assert (store.find("volumes", "data"), os.listdir(home / "staging")) == (entry, [])


def test_a_fork_and_a_pause_sync_nothing(fake, monkeypatch):
    with fumehood.Sandbox() as sandbox:
        monkeypatch.setattr(os, "fsync", lambda fd: synced.append(fd))
        synced = []
        sandbox.fork()[0].close()
        sandbox.pause()
        sandbox.resume()
        assert not synced
        sandbox.snapshot()
        assert synced
