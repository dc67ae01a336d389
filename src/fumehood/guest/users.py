"""The user that a command runs as, looked up in the image's /etc/passwd and /etc/group as Docker does."""

import os

from fumehood.guest.reporting import RequestError


class User:
    def __init__(self, spec: str) -> None:
        """Look up `user` or `user:group`, each a name or a number. A number needs no account."""
        user, _, group = spec.partition(":")
        accounts, groups = _rows("/etc/passwd", 6), _rows("/etc/group", 4)
        account = next((row for row in accounts if user in (row[0], row[2])), None)
        if account is None:
            if not user.isdecimal():
                raise RequestError(f"the image has no user named {user!r}", "no_such_user")
            account = ["", "", user, "0", "", "/"]
        name, _, uid, gid, _, home = account[:6]
        if group:
            gid = next((row[2] for row in groups if row[0] == group), group)
            if not gid.isdecimal():
                raise RequestError(f"the image has no group named {group!r}")
        others = [int(row[2]) for row in groups if name and not group and name in row[3].split(",")]
        self.uid, self.gid, self.groups, self.home = int(uid), int(gid), [int(gid), *others], home or "/"

    @property
    def owner(self) -> tuple[int, int]:
        """The ids to give this user's files."""
        return self.uid, self.gid

    def become(self) -> None:
        os.setgroups(self.groups)
        os.setgid(self.gid)
        os.setuid(self.uid)


def names(path: str) -> dict[str, str]:
    """Return the names in /etc/passwd or /etc/group, keyed by id."""
    return {row[2]: row[0] for row in reversed(_rows(path, 3))}


def _rows(path: str, columns: int) -> list[list[str]]:
    try:
        with open(path, "rb", buffering=0) as file:
            lines = os.fsdecode(file.read()).split("\n")
        return [row for line in lines if len(row := line.split(":")) >= columns]
    except OSError:
        return []
