"""Layers as hostile input. They are read into a tree in memory, so none of this needs a sandbox."""

import gzip
import tarfile
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fumehood
from fumehood.images.files import layers
from fumehood.images.files.tree import Tree, walk
from tests.helpers.oci import entry, hard_link, layer, layout, link


@pytest.fixture
def merged(tmp_path):
    def merge(*each, limit=1 << 30):
        tree = Tree(limit)
        for data in each:
            layers.add(tree, iter([data]), tmp_path / "spool", "the layer")
        return {"/".join(place): node for place, node in walk(tree.root) if not node.is_directory}

    return merge


@pytest.mark.parametrize(
    ("entries", "files"),
    [
        (["../../up", "/absolute", "a/../../b"], {"up", "absolute", "b"}),
        ([link("out", "/etc"), "out/passwd"], {"out", "etc/passwd"}),
        ([link("out", "../../.."), "out/file"], {"out", "file"}),
        ([link("a", "b"), link("b", "/.."), "a/file"], {"a", "b", "file"}),
        ([link("file", "/elsewhere"), "file"], {"file"}),
        ([entry("null", type=tarfile.CHRTYPE), entry("disk", type=tarfile.BLKTYPE)], set()),
        (["kept", "../.wh..", ".wh...", "dir/.wh..."], {"kept"}),
    ],
)
def test_every_path_stays_inside_the_root(entries, files, merged):
    assert merged(layer(*entries)).keys() == files


@pytest.mark.parametrize(
    "entries",
    [
        [hard_link("stolen", "/etc/passwd")],
        [hard_link("stolen", "../../etc/passwd")],
        ["dir/", hard_link("again", "dir")],
        [link("a", "b"), link("b", "a"), "a/file"],
        ["file", "file/below"],
        ["x" * 256],
        [entry("file", uid=2**32)],
        [entry(".", b"content")],
        [link("empty", "")],
        [entry("file", pax_headers={"comment": "x" * (2 << 20)})],
    ],
)
def test_an_impossible_entry_is_refused(entries, merged):
    with pytest.raises(fumehood.InvalidInput):
        merged(layer(*entries))


@pytest.mark.parametrize(
    ("lower", "upper", "files"),
    [
        (["d/a", "d/e/b"], [".wh.d"], set()),
        (["d/a"], ["d/b", ".wh.d"], {"d/b"}),
        (["d/a", "d/e/b"], ["d/e/c", "d/.wh..wh..opq"], {"d/e/c"}),
        (["a", "d/b"], [".wh..wh..opq", "c"], {"c"}),
        (["d/a"], ["d"], {"d"}),
        (["d"], ["d/", "d/a"], {"d/a"}),
        (["real/a", link("via", "real")], [".wh.via"], {"real/a"}),
        (["usr/bin/a", link("bin", "usr/bin")], ["bin/b"], {"bin", "usr/bin/a", "usr/bin/b"}),
    ],
)
def test_a_layer_changes_only_those_below_it(lower, upper, files, merged):
    assert merged(layer(*lower), layer(*upper)).keys() == files


def test_replacing_one_hard_link_leaves_the_other(merged):
    files = merged(layer(entry("a", b"old"), hard_link("b", "a")), layer(entry("a", b"new")))
    assert [b"".join(files[name].content.chunks()) for name in "ab"] == [b"new", b"old"]


def test_a_decompression_bomb_is_refused_before_it_is_written(tmp_path, monkeypatch):
    header = entry("zeros", size=1 << 40)[0].tobuf()
    monkeypatch.setenv("FUMEHOOD_MAX_IMAGE_BYTES", "1G")
    with pytest.raises(fumehood.LimitExceeded, match=r"more than 1 GiB\nRaise max_image_bytes"):
        fumehood.import_image(layout(tmp_path, (header, gzip.compress(header + bytes(1 << 20)))), "bomb")


def test_the_limit_is_for_all_layers_together(merged):
    with pytest.raises(fumehood.LimitExceeded):
        merged(*[layer(entry("file", bytes(400)))] * 3, limit=1000)


def test_a_large_file_is_never_held_in_memory(merged):
    data = gzip.compress(layer(entry("zeros", bytes(64 << 20))), 1)
    tracemalloc.start()
    try:
        assert merged(data)["zeros"].size == 64 << 20
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


VALID = layer("d/", entry("d/é" * 40, b"content", pax_headers={"SCHILY.xattr.user.a": "b"}), link("l", "d"))[:5120]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(0, len(VALID) - 1), st.integers(0, 255)), max_size=8), st.integers(0, 5120))
def test_a_damaged_layer_gives_a_typed_error_or_valid_paths(merged, changes, end):
    data = bytearray(VALID)
    for at, byte in changes:
        data[at] = byte
    with suppress(fumehood.InvalidInput, fumehood.LimitExceeded):
        assert not any({"", ".", ".."} & set(name.split("/")) for name in merged(bytes(data[: end or None])))


def test_a_layer_that_ends_inside_a_sparse_header_is_refused(tmp_path):
    (entry := tarfile.TarInfo("holes")).type = tarfile.GNUTYPE_SPARSE
    header = bytearray(entry.tobuf(tarfile.GNU_FORMAT))
    header[482], header[148:156] = 1, b" " * 8  # It says that more of it follows.
    header[148:155] = b"%06o\0" % sum(header)
    with pytest.raises(fumehood.InvalidInput, match="damaged"):
        layers.add(Tree(1 << 20), iter([bytes(header)]), tmp_path / "spool", "the layer")
