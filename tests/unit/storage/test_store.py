"""The store builds each entry once, atomically, and checks it before use."""

import asyncio
import errno
import json
import stat

import pytest

import fumehood
from fumehood.backends.host.resources import allocate
from fumehood.storage.store import Store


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


def test_unrelated_files_in_the_home_are_left_alone(tmp_path):
    tmp_path.chmod(0o755)
    unrelated = [tmp_path / "run/first/data", tmp_path / "staging/site.old/index", tmp_path / "notes/today"]
    for path in unrelated:
        path.parent.mkdir(parents=True)
        path.touch()

    async def use():
        await Store(tmp_path).ensure("things", "one", write_a_file)
        async with allocate(Store(tmp_path), own_uid=False, keep_logs=False):
            pass

    asyncio.run(use())
    assert all(path.exists() for path in unrelated)
    assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o755


def test_concurrent_builders_build_an_entry_once(tmp_path):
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
