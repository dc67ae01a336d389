"""Serialize a tree as a tar archive."""

import stat
import tarfile
from collections.abc import Iterable, Iterator

from fumehood.images.files.tree import Node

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
