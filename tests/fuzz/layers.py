"""An image's layers. What is accepted must be a plain tree, which comes back the same from its own tar file."""

import bz2
import gzip
import lzma
import stat
import tarfile
import tempfile
from pathlib import Path

import zstandard

from fumehood.images.files import archives, layers
from fumehood.images.files.tree import Tree, walk
from fumehood.model.errors import FumehoodError
from tests.helpers.oci import entry, hard_link, layer, link

_MAX_BYTES = 1 << 20
_BELOW = layer("etc/", entry("etc/passwd", b"root"), link("up", "../.."), link("loop", "loop"), link("abs", "/etc"))
_SPARSE = {"GNU.sparse.map": "0,1,9,1", "GNU.sparse.size": "10", "GNU.sparse.name": "holes"}


def _short(*entries):
    return layer(*entries).rstrip(b"\0") + bytes(1536)


SEEDS = [
    _short(entry("abs/a", b"text"), hard_link("up/b", "etc/a"), link("c", "etc/passwd")),
    _short("etc/.wh.passwd", "etc/.wh..wh..opq", entry("fifo", type=tarfile.FIFOTYPE)),
    _short(entry("x" * 120, pax_headers={"SCHILY.xattr.user.a": "b", "LIBARCHIVE.xattr.user.%41": "Yg"})),
    _short(entry("times", pax_headers={"mtime": "1.5", "uid": "7", "size": "0"}), entry("null", type=tarfile.CHRTYPE)),
    _short(entry("holes", b"ab", pax_headers=_SPARSE)),
    _short(
        entry("holes", b"1\n0\n2\n".ljust(514, b"a"), pax_headers={"GNU.sparse.major": "1", "GNU.sparse.minor": "0"})
    ),
    _short(entry("old", type=tarfile.GNUTYPE_SPARSE), entry("././@LongLink", b"long", type=b"L"), "short"),
    *(each.compress(_short(entry("a", b"text"))) for each in (gzip, bz2, lzma, zstandard)),
]


def _with_checksums(data):
    """Fix each header's checksum. Otherwise nearly every mutation would be rejected there."""
    blocks = [data[at : at + 512] for at in range(0, len(data), 512)]
    return b"".join(
        b"%s%06o\0 %s" % (each[:148], sum(each[:148] + b" " * 8 + each[156:]), each[156:])
        if each[257:262] == b"ustar"
        else each
        for each in blocks
    )


def _listing(tree):
    return [
        (
            parts,
            node.mode,
            node.uid,
            node.gid,
            node.mtime,
            node.xattrs,
            node.target,
            node.size and node.content.sha256(),
        )
        for parts, node in walk(tree.root)
    ]


def check(data):
    with tempfile.NamedTemporaryFile() as spool:
        tree, again, path = Tree(_MAX_BYTES), Tree(2 * _MAX_BYTES), Path(spool.name)
        try:
            for each in (_BELOW, _with_checksums(data)):
                layers.add(tree, iter([each]), path, "the layer")
        except FumehoodError:
            return
        assert path.stat().st_size <= _MAX_BYTES
        for parts, node in walk(tree.root):
            assert not any(name in ("", ".", "..") or "/" in name or "\0" in name for name in parts)
            assert stat.S_IFMT(node.mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO)
        written = b"".join(archives.chunks(walk(tree.root)))
        layers.add(again, iter([written]), path, "its own tar file", whiteouts=False)
        assert _listing(again) == _listing(tree)
