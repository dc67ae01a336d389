"""A FUSE file system whose files are on the host. This part does no I/O: `volume_mounts.py` moves its bytes.

The host keeps no state, so that a restarted server can carry on. This side therefore knows the path of every node. Each
handler is a generator that yields requests for the host, is sent their replies, and returns the kernel's answer.
Linux's `include/uapi/linux/fuse.h` defines the structures.
"""

import errno
import os
import stat
import struct
from collections.abc import Generator

from fumehood.wire import volume
from fumehood.wire.frames import Message

Packet = tuple[Message, bytes]
Steps = Generator[Packet, Packet, bytes | None]
_Name = tuple["_Node", str]

_IN, _OUT = struct.Struct("IIQQIIII"), struct.Struct("IiQ")
_ATTRIBUTES = struct.Struct("3Q3q10I")
_SETATTR = struct.Struct("II3Q3q8I")
_VERSION = 7, 31
_BIG_WRITES, _AUTO_INVAL_DATA = 1 << 5, 1 << 12
_KEEP_CACHE = 2
_SET_MODE, _SET_UID, _SET_GID, _SET_SIZE, _SET_ATIME, _SET_MTIME = (1 << n for n in range(6))
_RENAME_NOREPLACE = 1
_BILLION = 10**9


class _Node:
    def __init__(self, id: int, status: Message) -> None:
        self.id, self.status = id, status
        self.names: list[_Name] = []
        self.children: set[str] = set()
        self.lookups = self.opens = 0
        self.is_unlinked = False  # Whether the host keeps it only because it is open.


class FileSystem:
    def __init__(self, *, is_read_only: bool) -> None:
        # Nothing else changes a volume while its writer has it, so that kernel may cache it for long.
        self._cache_seconds = 1 if is_read_only else 3600
        self._root = _Node(1, {"mode": stat.S_IFDIR})
        self._nodes = {1: self._root}
        self._by_inode: dict[int, _Node] = {}
        self._by_name: dict[_Name, _Node] = {}
        self._listings: dict[int, list[tuple[str, int, int]]] = {}
        self._last_id = 1
        self._caller = 0, 0

    def serve(self, request: bytes) -> Steps:
        """Handle one request, and return what to write to the kernel. Only one may be in progress."""
        _, opcode, unique, node_id, uid, gid, _, _ = _IN.unpack_from(request)
        self._caller, number = (uid, gid), 0
        try:
            if not (handler := _HANDLERS.get(opcode)):
                raise OSError(errno.ENOSYS, "")  # The kernel remembers this, and does without.
            result = handler(self, self._nodes.get(node_id, self._root), request[_IN.size :])
            answer = (yield from result) if isinstance(result, Generator) else result
        except OSError as error:
            number, answer = error.errno or errno.EIO, b""
        return None if answer is None else _OUT.pack(_OUT.size + len(answer), -number, unique) + answer

    def _path(self, node: _Node) -> list[str]:
        if node.is_unlinked:
            return [volume.UNLINKED, str(node.id)]
        names: list[str] = []
        while node is not self._root:
            if not node.names or len(names) > volume.MAX_DEPTH:
                raise OSError(errno.ESTALE, "")
            node, name = node.names[-1]
            names.append(name)
        return [volume.TREE, *reversed(names)]

    def _about(self, op: str, node: _Node, **fields: object) -> Message:
        return {"op": op, "path": self._path(node), "inode": node.status.get("inode"), **fields}

    def _name(self, name: _Name, node: _Node | None) -> None:
        if old := self._by_name.pop(name, None):
            old.names.remove(name)
            name[0].children.remove(name[1])
        if node:
            self._by_name[name] = node
            node.names.append(name)
            name[0].children.add(name[1])

    def _entry(self, name: _Name, status: Message) -> bytes:
        node = self._by_inode.get(status["inode"])
        if not (node and node.names and stat.S_IFMT(node.status["mode"] ^ status["mode"]) == 0):  # Inodes are reused.
            self._last_id += 1
            node = self._nodes[self._last_id] = self._by_inode[status["inode"]] = _Node(self._last_id, status)
        node.status = status
        node.lookups += 1
        self._name(name, node)
        return struct.pack("4QII", node.id, 0, self._cache_seconds, self._cache_seconds, 0, 0) + _attributes(node)

    def _described(self, node: _Node, status: Message) -> bytes:
        if node is not self._root:
            node.status = status
        else:  # The root stays the root even if the store is moved to another disk.
            node.status = status | {"inode": None}
        return struct.pack("QII", self._cache_seconds, 0, 0) + _attributes(node)

    def init(self, node: _Node, body: bytes) -> bytes:
        readahead, offered = struct.unpack_from("8xII", body)
        flags = offered & (_BIG_WRITES | _AUTO_INVAL_DATA)
        return struct.pack("4IHHII36x", *_VERSION, readahead, flags, 0, 0, volume.MAX_CONTENT, 1)

    def lookup(self, parent: _Node, body: bytes) -> Steps:
        (name,) = _strings(body)
        try:
            status, _ = yield {"op": "stat", "path": [*self._path(parent), name]}, b""
        except FileNotFoundError:  # A node of 0 lets the kernel cache that there is no such file.
            self._name((parent, name), None)
            return struct.pack("4QII", 0, 0, self._cache_seconds, 0, 0, 0) + bytes(_ATTRIBUTES.size)
        return self._entry((parent, name), status)

    def forget(self, node: _Node, body: bytes) -> None:
        node.lookups -= struct.unpack_from("Q", body)[0]
        if node.lookups <= 0 and node is not self._root:
            for name in (*node.names, *((node, child) for child in node.children)):  # A child may have another link.
                self._name(name, None)
            del self._nodes[node.id]
            if self._by_inode.get(node.status["inode"]) is node:
                del self._by_inode[node.status["inode"]]

    def forget_many(self, node: _Node, body: bytes) -> None:
        for node_id, count in struct.iter_unpack("Q8s", body[8:]):
            self.forget(self._nodes.get(node_id, self._root), count)

    def interrupt(self, node: _Node, body: bytes) -> None:
        """The request that this names has been answered already."""

    def getattr(self, node: _Node, body: bytes) -> Steps:
        if node is not self._root and not node.names and not node.is_unlinked:  # It is a removed directory, say.
            return self._described(node, node.status | {"links": 0})
        status, _ = yield self._about("stat", node), b""
        return self._described(node, status)

    def setattr(self, node: _Node, body: bytes) -> Steps:
        valid, _, _, size, _, atime, mtime, _, atime_ns, mtime_ns, _, mode, _, uid, gid, _ = _SETATTR.unpack(body)
        values = {
            _SET_MODE: ("mode", stat.S_IMODE(mode)),
            _SET_UID: ("uid", uid),
            _SET_GID: ("gid", gid),
            _SET_SIZE: ("size", size),
            _SET_ATIME: ("atime_ns", atime * _BILLION + atime_ns),
            _SET_MTIME: ("mtime_ns", mtime * _BILLION + mtime_ns),
        }
        status, _ = yield self._about("change", node, **dict(pair for bit, pair in values.items() if valid & bit)), b""
        return self._described(node, status)

    def readlink(self, node: _Node, body: bytes) -> Steps:
        return (yield self._about("read", node, size=volume.MAX_CONTENT), b"")[1]

    def _make(self, parent: _Node, name: str, mode: int, target: bytes = b"") -> Steps:
        uid, gid = self._caller
        if parent.status["mode"] & stat.S_ISGID:
            gid, mode = parent.status["gid"], mode | stat.S_ISGID * stat.S_ISDIR(mode)
        status, _ = yield (
            {"op": "make", "path": [*self._path(parent), name], "mode": mode, "uid": uid, "gid": gid},
            target,
        )
        return self._entry((parent, name), status)

    def symlink(self, parent: _Node, body: bytes) -> Steps:
        name, target = _strings(body)
        return self._make(parent, name, stat.S_IFLNK | 0o777, os.fsencode(target))

    def mknod(self, parent: _Node, body: bytes) -> Steps:
        return self._make(parent, _strings(body[16:])[0], struct.unpack_from("I", body)[0])

    def mkdir(self, parent: _Node, body: bytes) -> Steps:
        return self._make(parent, _strings(body[8:])[0], struct.unpack_from("I", body)[0] | stat.S_IFDIR)

    def link(self, parent: _Node, body: bytes) -> Steps:
        node, (name,) = self._nodes[struct.unpack_from("Q", body)[0]], _strings(body[8:])
        status, _ = yield self._about("link", node, to=[*self._path(parent), name]), b""
        return self._entry((parent, name), status)

    def _dropping(self, name: _Name, request: Message) -> Steps:
        """Make a request that takes a name away. If that is an open file's last, the host keeps the file."""
        node = self._by_name.get(name)
        if node and node.opens and len(node.names) == 1:
            request["keep"] = str(node.id)
        yield request, b""
        if node and "keep" in request:
            node.is_unlinked = True
        self._name(name, None)
        return b""

    def remove(self, parent: _Node, body: bytes) -> Steps:
        (name,) = _strings(body)
        return self._dropping((parent, name), {"op": "remove", "path": [*self._path(parent), name]})

    def _move(self, parent: _Node, new_parent: _Node, names: bytes) -> Steps:
        old, new = _strings(names)
        request = {"op": "move", "path": [*self._path(parent), old], "to": [*self._path(new_parent), new]}
        yield from self._dropping((new_parent, new), request)
        self._name((new_parent, new), self._by_name.get((parent, old)))
        self._name((parent, old), None)
        return b""

    def rename(self, parent: _Node, body: bytes) -> Steps:
        return self._move(parent, self._nodes[struct.unpack_from("Q", body)[0]], body[8:])

    def rename_with_flags(self, parent: _Node, body: bytes) -> Steps:
        new_parent, flags = struct.unpack_from("QI", body)
        if flags != _RENAME_NOREPLACE:  # The kernel has checked that the name is free.
            raise OSError(errno.EINVAL, "")
        return self._move(parent, self._nodes[new_parent], body[16:])

    def open(self, node: _Node, body: bytes) -> bytes:
        node.opens += 1
        return struct.pack("QII", 0, _KEEP_CACHE, 0)

    def release(self, node: _Node, body: bytes) -> Steps:
        node.opens -= 1
        if node.is_unlinked and not node.opens:
            yield {"op": "remove", "path": self._path(node)}, b""
            node.is_unlinked = False
        return b""

    def read(self, node: _Node, body: bytes) -> Steps:
        offset, size = struct.unpack_from("8xQI", body)
        return (yield self._about("read", node, offset=offset, size=size), b"")[1]

    def write(self, node: _Node, body: bytes) -> Steps:
        (offset,) = struct.unpack_from("8xQ", body)
        reply, _ = yield self._about("write", node, offset=offset), body[40:]
        return struct.pack("II", reply["size"], 0)

    def fsync(self, node: _Node, body: bytes) -> Steps:
        yield self._about("sync", node), b""
        return b""

    def statfs(self, node: _Node, body: bytes) -> Steps:
        space, _ = yield {"op": "space", "path": [volume.TREE]}, b""
        total, free = space["total"] >> 12, space["free"] >> 12
        return struct.pack("5Q3I28x", total, free, free, total, free, 4096, 255, 4096)

    def opendir(self, node: _Node, body: bytes) -> bytes:
        self._last_id += 1
        return struct.pack("QII", self._last_id, 0, 0)

    def readdir(self, node: _Node, body: bytes) -> Steps:
        handle, offset, room = struct.unpack_from("QQI", body)
        if not offset or handle not in self._listings:
            listing = [(name, node.status.get("inode") or 1, stat.S_IFDIR) for name in (".", "..")]
            page: Message = {"more": True}
            while page["more"]:
                page, _ = yield self._about("list", node, after=listing[-1][0] if listing[2:] else ""), b""
                listing += page["entries"]
            self._listings[handle] = listing
        answer, listing = b"", self._listings[handle]
        for index in range(offset, len(listing)):
            name, inode, kind = listing[index]
            encoded = os.fsencode(name)
            entry = struct.pack("QQII", inode, index + 1, len(encoded), kind >> 12) + encoded + bytes(-len(encoded) % 8)
            if len(answer) + len(entry) > room:
                break
            answer += entry
        return answer

    def releasedir(self, node: _Node, body: bytes) -> bytes:
        self._listings.pop(struct.unpack_from("Q", body)[0], None)
        return b""


_HANDLERS = {
    1: FileSystem.lookup,
    2: FileSystem.forget,
    3: FileSystem.getattr,
    4: FileSystem.setattr,
    5: FileSystem.readlink,
    6: FileSystem.symlink,
    8: FileSystem.mknod,
    9: FileSystem.mkdir,
    10: FileSystem.remove,
    11: FileSystem.remove,
    12: FileSystem.rename,
    13: FileSystem.link,
    14: FileSystem.open,
    15: FileSystem.read,
    16: FileSystem.write,
    17: FileSystem.statfs,
    18: FileSystem.release,
    20: FileSystem.fsync,
    26: FileSystem.init,
    27: FileSystem.opendir,
    28: FileSystem.readdir,
    29: FileSystem.releasedir,
    30: FileSystem.fsync,
    36: FileSystem.interrupt,
    42: FileSystem.forget_many,
    45: FileSystem.rename_with_flags,
}


def _strings(data: bytes) -> list[str]:
    return os.fsdecode(data).split("\0")[:-1]


def _attributes(node: _Node) -> bytes:
    status = node.status
    seconds, nanoseconds = zip(*(divmod(status[f"{kind}time_ns"], _BILLION) for kind in "amc"), strict=True)
    sizes = status["inode"] or 1, status["size"], status["blocks"]
    kind = status["mode"], status["links"] - node.is_unlinked, status["uid"], status["gid"]
    return _ATTRIBUTES.pack(*sizes, *seconds, *nanoseconds, *kind, 0, volume.MAX_CONTENT, 0)
