"""`run`, `exec`, `judge`, `Sandbox` and `Pool` across the nodes of the Ray cluster that this process is in."""

import functools
import threading
from collections.abc import Sequence
from typing import Unpack

from fumehood._sync import sandbox as blocking
from fumehood._sync.remote import Remote
from fumehood.client import remote
from fumehood.config.arguments import JudgeArguments, LiveArguments, RunArguments
from fumehood.model.grading import Report
from fumehood.model.languages import Language
from fumehood.model.result import Result
from fumehood.model.values import Command, Snapshot, Source
from fumehood.ray_cluster.provider import ClusterProvider

__all__ = ["Pool", "Sandbox", "exec", "judge", "run"]

_lock = threading.Lock()
_connect_once = functools.cache(lambda: Remote._wrap(remote.Remote(ClusterProvider(None))))


def _cluster() -> Remote:
    with _lock:
        return _connect_once()


def run(
    code: Source, *, language: str | Language | None = None, args: Sequence[str] = (), **options: Unpack[RunArguments]
) -> Result:
    """Do what `fumehood.run` does, on a node that has room."""
    return _cluster().run(code, language=language, args=args, **options)


def exec(command: Command, *, entrypoint: bool = False, **options: Unpack[RunArguments]) -> Result:
    """Do what `fumehood.exec` does, on a node that has room."""
    return _cluster().exec(command, entrypoint=entrypoint, **options)


def judge(source: Source, **options: Unpack[JudgeArguments]) -> Report:
    """Do what `fumehood.judge` does, on a node that has room. A `Pool` judges many submissions for far less."""
    return _cluster().judge(source, **options)


def Sandbox(*, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> blocking.Sandbox:
    """Make a `fumehood.Sandbox` on a node that has room."""
    return _cluster().Sandbox(snapshot=snapshot, **options)._close_at_exit()


def Pool(size: int = 4, *, snapshot: Snapshot | str | None = None, **options: Unpack[LiveArguments]) -> blocking.Pool:
    """Make a `fumehood.Pool` whose jobs are run by workers on the nodes."""
    return _cluster().Pool(size, snapshot=snapshot, **options)
