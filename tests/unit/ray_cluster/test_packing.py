"""What travels from a pool to its workers. None of this needs Ray."""

import asyncio
import io
import os
import stat
from contextlib import closing
from dataclasses import astuple
from pathlib import Path
from types import MappingProxyType

import pytest

from fumehood import Case, Checker, Image, Job, Submission
from fumehood.ray_cluster import blobs, serialization
from fumehood.ray_cluster.packing import Packing
from fumehood.sandbox.fs import inputs
from fumehood.sandbox.jobs.executor import Call

LARGE = os.urandom(serialization.LARGE) + bytes(1 << 17) + b"end"


def pack(*items, **options):
    async def main():
        packing = Packing(Call("run", options))
        return await asyncio.gather(*map(packing.payloads, items))

    return asyncio.run(main())


@pytest.fixture
def unpack(tmp_path_factory):
    """Return a function that sends a payload's blobs to a node's cache, in chunks, and unpacks it there."""
    cache, files = blobs.Cache(tmp_path_factory.mktemp("cache")), tmp_path_factory.mktemp("files")

    def unpack(payload, *, sends=True):
        for blob, content in payload.contents.items() if sends else ():
            offset, path = 0, tmp_path_factory.mktemp("upload") / "blob"
            while offset is not None:
                blocks, offset = blobs.read_chunk(content, offset)
                blobs.write_chunk(path, blocks)
            blobs.finish(path, blob)
            cache.add(path, blob)
        return unpacker.unpack(payload.wire)

    with closing(serialization.Unpacker(cache, files, may_block=True)) as unpacker:
        yield unpack
    assert list(files.iterdir()) == []


def planned(files):
    return [
        (name, mode & ~stat.S_IFREG, content.read_bytes() if isinstance(content, Path) else content)
        for name, mode, content in map(astuple, inputs.plan_files(files))
    ]


def test_a_job_means_the_same_on_a_node(tmp_path, unpack):
    (tree := tmp_path / "tree").mkdir()
    (tree / "large").write_bytes(LARGE)
    (tree / "large").chmod(0o750)
    (tree / "empty").mkdir(0o500)
    (tree / "link").symlink_to("/etc/passwd")
    (source := tmp_path / "solution.rb").write_text("puts 1")
    job = Job(source, args=[Path("/in/guest")], stdin=LARGE, files={".": tree, "a": LARGE, "b": "text"})
    ((options, item),) = pack(job, env=MappingProxyType({"A": type("Text", (str,), {})("b")}))
    expected = planned(job.files)
    there = unpack(item)
    assert (unpack(options), len(item.contents), len(item.wire) < 2000) == ({"env": {"A": "b"}}, 1, True)
    assert (there.source.name, there.source.read_text(), there.source == source) == ("solution.rb", "puts 1", False)
    assert (there.args, there.stdin.read(), planned(there.files)) == ([Path("/in/guest")], LARGE, expected)


def test_cases_that_submissions_share_are_packed_once(tmp_path, unpack):
    (large := tmp_path / "1.in").write_bytes(LARGE)
    (small := tmp_path / "1.ans").write_bytes(b"1\r\n")
    cases = [
        Case(large, small, name="one"),
        Case("x" * serialization.LARGE),
        *(Case(f"{n:999}", "") for n in range(99)),
    ]
    checked = Submission("a", cases, compare=Checker(small, files={"lib.h": large}))
    (_, item, first), (*_, again), (*_, fewer) = pack(checked, Submission("b", list(cases)), Submission("c", cases[:2]))
    assert first is again and isinstance(first.wire, blobs.Blob)
    one, two, *rest = unpack(first)
    assert (one.stdin.read_bytes(), one.expected, one.name) == (LARGE, b"1\r\n", "one")
    assert (two.stdin.read_text(), two.expected, rest, len(unpack(fewer))) == (cases[1].stdin, None, cases[2:], 2)
    checker = unpack(item).compare
    assert (checker.source.name, checker.files["lib.h"].read_bytes()) == ("1.ans", LARGE)


@pytest.mark.parametrize(
    "item",
    [
        Job("", stdin=io.BytesIO()),
        Job("", image=Image()),
        Job("", files={"a": Path("/nonexistent")}),
        Path("/dev/null"),
        Submission("", [Case(Path("/dev/null"))]),
        Submission("", "cases"),
        print,
    ],
)
def test_what_only_the_caller_can_use_or_explain_stays_there(item):
    with pytest.raises(serialization.Unportable):
        pack(item)


def test_a_job_whose_blob_was_evicted_can_be_sent_again(unpack):
    ((_, item),) = pack(Job("", stdin=LARGE))
    with pytest.raises(serialization.BlobLost):
        unpack(item, sends=False)
    assert unpack(item).stdin.read() == LARGE
