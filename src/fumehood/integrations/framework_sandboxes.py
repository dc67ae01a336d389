"""The sandboxes of an agent framework, which creates one in one call and finds it again by its id in a later one."""

import functools
import os
import threading
from typing import Any

import fumehood


class FrameworkSandboxes:
    """One framework's sandboxes, in this process or on a server. Any thread may call it."""

    def __init__(self, framework: str, remote: fumehood.Remote | None) -> None:
        self._labels, self._remote = {"framework": framework}, remote
        self._open: dict[str, fumehood.Sandbox] = {}
        self._lock = threading.Lock()

    def create(self, options: dict[str, Any]) -> fumehood.Sandbox:
        sandbox = self._remote.create(labels=self._labels, **options) if self._remote else fumehood.Sandbox(**options)
        with self._lock:
            ended = [self._open.pop(each.id) for each in list(self._open.values()) if each.status == "closed"]
            self._open[sandbox.id] = sandbox
        for each in ended:
            each.close()  # This frees what an expired one still holds in this process.
        return sandbox

    def find(self, id: str) -> fumehood.Sandbox:
        """An id may come from a conversation that a client sent, so it never leads to the tenant's other sandboxes."""
        with self._lock:
            remote = None if id in self._open else self._remote
            if remote and any(each.id == id for each in remote.list_sandboxes(labels=self._labels)):
                self._open[id] = remote.sandbox(id)
            if (sandbox := self._open.get(id)) and sandbox.status != "closed":
                return sandbox
        hint = "It was closed, expired, or belongs to another process or server. Start a new one."
        raise fumehood.SandboxGone(f"there is no sandbox {id!r:.80}", hint)


def of(framework: str) -> FrameworkSandboxes:
    """Return a framework's sandboxes on the server in `FUMEHOOD_URL` if that is set, and otherwise in this process."""
    return _of(framework, os.environ.get("FUMEHOOD_URL"), os.environ.get("FUMEHOOD_API_KEY"), os.getpid())


@functools.cache
def _of(framework: str, url: str | None, api_key: str | None, pid: int) -> FrameworkSandboxes:
    """`pid` keeps a forked child away from its parent's connections."""
    return FrameworkSandboxes(framework, fumehood.connect(url, api_key=api_key) if url else None)
