"""The host's side of a volume, against requests that only a hostile guest would make."""

import asyncio
import errno
import itertools
import os
import random
import stat

import pytest

from fumehood.agent_client import messages
from fumehood.agent_client.volumes import FileRequest
from fumehood.model.errors import InvalidInput, LimitExceeded, ProtocolError
from fumehood.sandbox.volumes import bundles, stored
from fumehood.sandbox.volumes.file_server import FileServer
from fumehood.sandbox.volumes.space import Space
from fumehood.storage.store import Store
from fumehood.wire.bundle import Entry


@pytest.fixture
def outside(tmp_path):
    (path := tmp_path / "outside").mkdir()
    (path / "a").write_text("private")

    def describe():
        return [(each, each.lstat().st_ctime_ns, each.lstat().st_nlink) for each in (path, *path.iterdir())]

    before = describe()
    yield path
    assert describe() == before


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store")


@pytest.fixture
def entry(store):
    return asyncio.run(stored.ensure(store, "v"))


@pytest.mark.parametrize("path", [[], ["record.json"], ["unlinked"], ["tree", ".."], ["tree", "a/b"], ["tree", "\0"]])
@pytest.mark.parametrize("field", ["path", "to"])
def test_a_path_outside_the_volume_breaks_the_protocol(path, field):
    with pytest.raises(ProtocolError):
        messages.decode({"op": "move", "path": ["tree", "a"], field: path}, FileRequest, "it")


def test_no_sequence_of_requests_reaches_through_a_link(store, entry, outside):
    server, rng, done = FileServer(entry.path, Space(store, entry, 1 << 30)), random.Random(1), set()
    modes = [stat.S_IFLNK, stat.S_IFLNK, stat.S_IFDIR, stat.S_IFREG | 0o4000, stat.S_IFIFO, stat.S_IFBLK]

    def path():
        return ["tree", *rng.choices("ab", k=rng.randrange(4))]

    async def main():
        for _ in range(3000):
            op = rng.choice(["stat", "list", "read", "write", "change", "make", "link", "move", "remove", "sync"])
            fields = {
                "mode": rng.choice(modes),
                "uid": 5,
                "size": rng.choice([None, 99]),
                "mtime_ns": rng.choice([1, 10**40]),
            }
            request = FileRequest(op, path(), path(), keep=rng.choice([None, "k"]), again=rng.random() < 0.2, **fields)
            try:
                _, content = await server.answer(request, os.fsencode(outside / rng.choice(["", "a"])))
            except OSError:
                continue
            done.add(op)
            assert content != b"private"

    asyncio.run(main())
    assert len(done) == 10
    assert not [each for each in entry.path.rglob("*") if stat.S_ISBLK(each.lstat().st_mode)]


def test_a_reader_cannot_write(entry):
    with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
        asyncio.run(FileServer(entry.path, None).answer(FileRequest("make", ["tree", "a"], mode=stat.S_IFREG), b""))


def test_a_long_listing_comes_in_pages_that_fit_a_frame(entry):
    names = sorted(f"{n:04}" + "\udcff" * 200 for n in range(300))
    for name in names:
        (entry.path / "tree" / name).touch()
    found, page = [""], {"more": True}
    while page["more"]:
        page, _ = asyncio.run(FileServer(entry.path, None).answer(FileRequest("list", ["tree"], after=found[-1]), b""))
        found += [name for name, *_ in page["entries"]]
        assert 0 < len(page["entries"]) < 300
    assert found[1:] == names


def test_a_bundle_cannot_write_through_its_own_link(entry, outside, tmp_path):
    target = os.fsencode(outside)
    link = Entry("a", stat.S_IFLNK | 0o777, len(target)).encode() + target
    (tmp_path / "bundle").write_bytes(link + Entry("a/a", stat.S_IFREG | 0o644, 1).encode() + b"x")
    with pytest.raises(NotADirectoryError):
        bundles.unpack(tmp_path / "bundle", entry.path)


def files(**contents):
    entries = (Entry(name, stat.S_IFREG | 0o644, len(data)).encode() + data for name, data in contents.items())
    return Entry(".", stat.S_IFDIR | 0o755, 0).encode() + b"".join(entries)


def contents(entry):
    return {path.name: path.read_bytes() for path in (entry.path / "tree").iterdir()}


def test_a_save_that_is_interrupted_is_finished_by_the_next_mount(store, entry, tmp_path, monkeypatch):
    (tmp_path / "bundle").write_bytes(files(a=b"old", gone=b""))
    stored.replace_files(entry, tmp_path / "bundle")
    (tmp_path / "bundle").write_bytes(files(a=b"new", b=b"new"))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(bundles.directory, "remove_all", lambda file: 1 / 0)
        stored.replace_files(entry, tmp_path / "bundle")
    assert contents(asyncio.run(stored.ensure(store, "v"))) == {"a": b"new", "b": b"new"}


def test_the_first_format_is_converted_unless_its_own_release_is_writing_it(store):
    async def build(directory):
        (directory / "files").write_bytes(files(a=b"kept"))
        return {}

    asyncio.run(store.put(stored.KIND, "old", build))
    with store.claim(stored.KIND, "old"), pytest.raises(InvalidInput, match="being written"):
        asyncio.run(stored.ensure(store, "old"))
    converted = asyncio.run(stored.ensure(store, "old"))
    assert (converted.record["format"], contents(converted)) == (2, {"a": b"kept"})


def test_a_huge_sparse_file_is_not_copied(entry, tmp_path):
    with (entry.path / "tree/a").open("wb") as file:
        file.truncate(1 << 40)
    with pytest.raises(LimitExceeded, match="disk_mib"):
        bundles.pack(entry.path, tmp_path / "bundle", 1 << 20)


def test_the_size_is_measured_after_a_writer_has_died(store, entry):
    asyncio.run(Space(store, entry, 1 << 30).start())
    (entry.path / "tree/a").write_bytes(bytes(1 << 20))
    asyncio.run((space := Space(store, entry, 1 << 30)).start())
    assert space.used > 1 << 20


def test_a_write_is_noticed_although_more_is_freed_elsewhere_on_the_disk(store, entry, monkeypatch):
    free = itertools.count()
    monkeypatch.setattr("fumehood.sandbox.volumes.space._free_bytes", lambda _: next(free))
    monkeypatch.setattr("fumehood.sandbox.volumes.space._REPORT_INTERVAL", 0)
    space = Space(store, entry, 1 << 20)
    (entry.path / "tree/a").write_bytes(bytes(2 << 20))
    assert "passed max_volume_bytes" in asyncio.run(asyncio.wait_for(space.watch(), 30)).cause


def test_a_tree_that_is_too_deep_to_measure_is_named_as_the_cause(store, entry):
    entry.path.joinpath("tree", *"d" * 300).mkdir(parents=True)
    asyncio.run((space := Space(store, entry, 1 << 30)).measure())
    assert (space.room < 0, "more than 255 deep" in space.exceeded().cause) == (True, True)
