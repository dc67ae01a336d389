"""The user that a command runs as, looked up in the image's /etc/passwd and /etc/group as Docker does."""

import os
import struct
from collections.abc import Callable

from fumehood.guest.reporting import RequestError
from fumehood.guest.syscalls import Syscalls

_MAX_ID = (1 << 32) - 2  # The next number means "no change" to the kernel.

# Returns the content of a file in the workload's root, or nothing if it is missing.
Reader = Callable[[str], bytes]
_Account = tuple[int, int, list[int], str, bool]

_last_lookup: dict[tuple[str, bytes, bytes], _Account] = {}


class User:
    def __init__(self, spec: str, read: Reader) -> None:
        """Look up `user[:group[:group,...]]`, each a name or a number. A number needs no account."""
        if (key := (spec, read("/etc/passwd"), read("/etc/group"))) not in _last_lookup:
            found = _look_up(*key)
            _last_lookup.clear()
            _last_lookup[key] = found
        self.uid, self.gid, self.groups, self.home, self.has_account = _last_lookup[key]

    @property
    def owner(self) -> tuple[int, int]:
        """The ids to give this user's files."""
        return self.uid, self.gid

    def become(self, calls: Syscalls) -> None:
        calls.add("setgroups", len(self.groups), struct.pack(f"{len(self.groups)}I", *self.groups))
        calls.add("setgid", self.gid)
        calls.add("setuid", self.uid)


def _look_up(spec: str, passwd: bytes, group_file: bytes) -> _Account:
    user, group, added = [*spec.split(":", 2), "", ""][:3]
    accounts, groups = _rows(passwd, 6), _rows(group_file, 4)
    account = next((row for row in accounts if user in (row[0], row[2])), None)
    if account is None:
        if not user.isdecimal():
            raise RequestError(f"the image has no user named {user!r}", "no_such_user")
        account = ["", "", user, "0", "", "/"]
    name, _, uid, gid, _, home = account[:6]
    gid = _group_id(group, groups) if group else gid
    others = [int(row[2]) for row in groups if name and not group and name in row[3].split(",")]
    others += [int(_group_id(each, groups)) for each in added.split(",") if each]
    if not all(0 <= each <= _MAX_ID for each in (int(uid), int(gid), *others)):
        raise RequestError(f"the ids of {spec!r} are out of range")
    return int(uid), int(gid), [int(gid), *others], home or "/", bool(name)


def _group_id(group: str, groups: list[list[str]]) -> str:
    if not (gid := next((row[2] for row in groups if row[0] == group), group)).isdecimal():
        raise RequestError(f"the image has no group named {group!r}")
    return gid


def add_account(user: User) -> None:
    """Give a user that is only a number a name and a home, as Podman does. A command can still run without them."""
    lines = {"/etc/passwd": f"{user.uid}:*:{user.uid}:{user.gid}::{(home := f'/home/{user.uid}')}:/bin/bash"}
    if str(user.gid) not in names("/etc/group"):
        lines["/etc/group"] = f"{user.gid}:*:{user.gid}:"
    try:
        os.makedirs(home, exist_ok=True)
        os.lchown(home, *user.owner)
        for path, line in lines.items():
            with open(path, "ab", buffering=0) as file:
                file.write(f"{line}\n".encode())
    except OSError:
        return
    user.home = home


def names(path: str) -> dict[str, str]:
    """Return the names in /etc/passwd or /etc/group, keyed by id."""
    return {row[2]: row[0] for row in reversed(_rows(read_optional(path), 3))}


def read_optional(path: str) -> bytes:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.readall()
    except OSError:
        return b""


def _rows(content: bytes, columns: int) -> list[list[str]]:
    return [row for line in os.fsdecode(content).split("\n") if len(row := line.split(":")) >= columns]
