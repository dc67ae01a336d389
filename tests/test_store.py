"""The store, and the templates that it caches."""

import asyncio
import errno
import json
import os
import resource
import stat

import pytest

import fumehood
from fumehood._util import programs
from fumehood.backends.host.resources import allocate
from fumehood.images import debian, scratch
from fumehood.sandbox.lifecycle import templates
from fumehood.storage.store import Store
from tests import probe, ways


async def write_a_file(directory):
    await asyncio.sleep(0.1)
    (directory / "file").write_text("content")
    return {"note": 1}


def ensure(store, build=write_a_file):
    return asyncio.run(store.ensure("things", "one", build))


def rewrite_record(entry, **changes):
    (entry.path / "record.json").unlink()
    (entry.path / "record.json").write_text(json.dumps(entry.record | changes))


def test_the_home_is_private_and_records_carry_their_format(tmp_path):
    (tmp_path / "home").mkdir(mode=0o755)
    entry = ensure(Store(tmp_path / "home"))
    assert stat.S_IMODE((tmp_path / "home").stat().st_mode) == 0o700
    assert (entry.record["format"], entry.record["architecture"], entry.record["note"]) == (1, "x86_64", 1)


def test_a_home_with_other_uses_loses_nothing(tmp_path):
    tmp_path.chmod(0o755)
    theirs = [tmp_path / "run/first/data", tmp_path / "staging/site.old/index", tmp_path / "notes/today"]
    for path in theirs:
        path.parent.mkdir(parents=True)
        path.touch()

    async def use():
        await Store(tmp_path).ensure("things", "one", write_a_file)
        async with allocate(Store(tmp_path), own_uid=False, keep_logs=False):
            pass

    asyncio.run(use())
    assert all(path.exists() for path in theirs)
    assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o755


@pytest.mark.thorough_on("qemu")
@pytest.mark.parametrize("spare", range(2, 22, 2))
@ways.on(firecracker=False)
def test_running_out_of_descriptors_is_explained_and_spares_the_template(home, way, spare):
    probe.run(way, "nothing")
    before = {entry.id for entry in Store(home).entries("templates")}
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/proc/self/fd")) + spare, limits[1]))
    try:
        said = probe.run(way, "arguments", "ulimit was enough").stdout
    except fumehood.BackendUnavailable as error:
        said = error.hint
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert "ulimit" in said
    assert {entry.id for entry in Store(home).entries("templates")} == before


def test_builders_at_once_build_once(tmp_path):
    async def main():
        return await asyncio.gather(*(Store(tmp_path).ensure("things", "one", write_a_file) for _ in range(3)))

    assert len({entry.id for entry in asyncio.run(main())}) == 1


def test_a_full_disk_is_explained_and_leaves_nothing(tmp_path):
    async def run_out_of_room(directory):
        (directory / "half").write_text("x")
        with open("/dev/full", "wb", buffering=0) as full:
            full.write(b"x")

    with pytest.raises(fumehood.StoreError, match=r"(?s)No space left.*Free some space") as raised:
        ensure(Store(tmp_path), run_out_of_room)
    assert raised.value.__cause__.errno == errno.ENOSPC
    assert [*tmp_path.glob("things/*"), *tmp_path.glob("staging/*")] == []


def test_an_entry_that_lost_a_file_is_built_again(tmp_path):
    first = ensure(Store(tmp_path))
    (first.path / "file").unlink()
    assert ensure(Store(tmp_path)).id != first.id
    assert (first.path / "file").read_text() == "content"


def test_a_record_from_a_later_version_is_kept_and_refused(tmp_path):
    entry = ensure(Store(tmp_path))
    rewrite_record(entry, format=2)
    with pytest.raises(fumehood.StoreError, match="Upgrade fumehood"):
        ensure(Store(tmp_path))
    assert (entry.path / "file").exists()


def test_a_home_that_cannot_be_made(monkeypatch):
    monkeypatch.setenv("FUMEHOOD_HOME", "/dev/null/home")
    with pytest.raises(fumehood.StoreError, match="set FUMEHOOD_HOME"):
        fumehood.run("pass")


def test_a_disk_that_does_not_read_back_is_refused(tmp_path, monkeypatch):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/file").write_text("".join(f"this is line {number}\n" for number in range(100_000)))
    asyncio.run(debian.pack(tmp_path / "tree", tmp_path / "sound", print))
    spoil = "tr '\\0' '\\377' </dev/zero | dd of=$2 bs=1 seek=200 count=9000 conv=notrunc"
    (tmp_path / "mksquashfs").write_text(f'#!/bin/sh\n{programs.require("mksquashfs")} "$@" && {spoil}')
    (tmp_path / "mksquashfs").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(fumehood.BuildFailed, match="does not read back"):
        asyncio.run(debian.pack(tmp_path / "tree", tmp_path / "spoiled", print))


def test_a_copy_of_a_scratch_disk_keeps_its_holes(tmp_path):
    asyncio.run(scratch.create(tmp_path / "a", 64))
    scratch.copy(tmp_path / "a", tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert (tmp_path / "b").stat().st_blocks * 512 < 1 << 20


@pytest.mark.slow
@pytest.mark.parametrize("backend", ways.some_thorough(["gvisor", "qemu"], "qemu"))
def test_a_template_is_reused_until_it_is_damaged_or_old(home, backend):
    def template_after_a_run():
        assert fumehood.run("print(1)", backend=backend, disk_mib=32, max_processes=1).stdout == "1\n"
        small = (entry for entry in Store(home).entries("templates") if entry.record["disk_mib"] == 32)
        (entry,) = (entry for entry in small if entry.record["backend"] == backend)
        return entry

    first = template_after_a_run()
    assert template_after_a_run().id == first.id
    state = first.path / {"gvisor": "checkpoint.img", "qemu": "state"}[backend]
    size = state.stat().st_size
    state.unlink()
    state.write_bytes(os.urandom(size))
    second = template_after_a_run()
    rewrite_record(second, created=second.record["created"] - templates.MAX_AGE - 1)
    assert len({first.id, second.id, template_after_a_run().id}) == 3
