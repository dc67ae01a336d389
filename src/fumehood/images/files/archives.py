"""Serialize a tree as a tar archive."""

import stat
import tarfile
from collections.abc import AsyncIterator, Iterable, Iterator

from fumehood._util import tasks
from fumehood.images.files.tree import CHUNK_SIZE, Node

END = bytes(2 * tarfile.BLOCKSIZE)

_TYPES = {stat.S_IFDIR: tarfile.DIRTYPE, stat.S_IFLNK: tarfile.SYMTYPE, stat.S_IFIFO: tarfile.FIFOTYPE}


def chunks(entries: Iterable[tuple[tuple[str, ...], Node]]) -> Iterator[bytes]:
    names: dict[Node, str] = {}
    for parts, node in entries:
        member = tarfile.TarInfo("/".join(parts) or ".")
        member.mode, member.uid, member.gid, member.mtime = stat.S_IMODE(node.mode), node.uid, node.gid, node.mtime
        if is_hard_link := names.setdefault(node, member.name) != member.name:
            member.type, member.linkname = tarfile.LNKTYPE, names[node]
        else:
            member.type = _TYPES.get(stat.S_IFMT(node.mode), tarfile.REGTYPE)
            member.linkname, member.size = node.target, node.size
            xattrs = ((name, value.decode(errors="surrogateescape")) for name, value in sorted(node.xattrs.items()))
            member.pax_headers = {f"SCHILY.xattr.{name}": value for name, value in xattrs}
        yield member.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")
        if node.content and not is_hard_link:
            yield from node.content.chunks()
            yield bytes(-node.size % tarfile.BLOCKSIZE)
    yield END


async def streamed(pieces: Iterator[bytes]) -> AsyncIterator[bytes]:
    """Read the pieces in a thread, and join the small ones."""

    def read() -> bytes:
        joined = bytearray()
        while len(joined) < CHUNK_SIZE and (piece := next(pieces, None)) is not None:
            joined += piece
        return bytes(joined)

    while data := await tasks.in_thread(read):
        yield data
